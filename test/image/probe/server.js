/** A workload that says what it can see and reach inside its own VM. It listens on every address, as a careless one would. */
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { networkInterfaces } from 'node:os';

async function outcome(action) {
  try {
    await action();
    return 'ok';
  } catch ({ code }) {
    return code;
  }
}

const dial = (host, port) => outcome(() => once(connect(port, host).unref().end(), 'connect'));
const canWrite = (folder) => outcome(() => writeFileSync(`${folder}/new`, ''));
const pids = () => readdirSync('/proc').filter(Number);

const ROUTES = {
  '/view': async () => ({
    args: process.argv.slice(2),
    env: process.env,
    status: readFileSync('/proc/self/status', 'utf8'),
    programs: pids().map((pid) => readFileSync(`/proc/${pid}/comm`, 'utf8').trim()),
    folders: Object.fromEntries(['/', '/dev', '/etc', '/sys'].map((folder) => [folder, readdirSync(folder)])),
    writes: { workload: await canWrite('/workload'), model: await canWrite('/model'), tmp: await canWrite('/tmp') },
    dials: {
      itself: await dial('127.0.0.1', 8000),
      gate: await dial('127.0.0.1', 8443),
      card: await dial(networkInterfaces().eth0[0].address, 8000),
    },
  }),
  '/model/first': () => ({ size: readFileSync('/model/first').length }),
  '/model/second': () => ({ size: readFileSync('/model/second').length }),
};

createServer(async (req, res) => {
  console.log('the workload logs a prompt');
  console.error('the workload logs a prompt');
  const route = ROUTES[req.url];
  if (route) res.end(JSON.stringify(await route()));
  else res.writeHead(404).end();
}).listen(8000, '0.0.0.0');
