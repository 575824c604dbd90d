/** A workload that says what it can see and reach inside its own VM. It listens on every address, as a careless one would. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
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

/** Node complains of this only once the loader has found and linked all that the library needs. */
function loads(name) {
  try {
    process.dlopen({ exports: {} }, name);
  } catch ({ message }) {
    return message.includes('did not self-register');
  }
}

const textOf = (path) => readFileSync(path, 'utf8');
const canOpen = async (name) => [name, await outcome(() => openSync(`/dev/${name}`, 'r+'))];

const ROUTES = {
  '/view': async () => ({
    args: process.argv.slice(2),
    env: process.env,
    status: readFileSync('/proc/self/status', 'utf8'),
    modulesDisabled: textOf('/proc/sys/kernel/modules_disabled'),
    programs: pids().map((pid) => readFileSync(`/proc/${pid}/comm`, 'utf8').trim()),
    folders: Object.fromEntries(['/', '/dev', '/etc', '/sys'].map((folder) => [folder, readdirSync(folder)])),
    writes: { workload: await canWrite('/workload'), model: await canWrite('/model'), tmp: await canWrite('/tmp') },
    dials: {
      itself: await dial('127.0.0.1', 8000),
      gate: await dial('127.0.0.1', 8443),
      card: await dial(networkInterfaces().eth0[0].address, 8000),
    },
  }),
  '/gpu': async () => ({
    openers: textOf('/proc/driver/nvidia/openers'),
    nvLinkDisabled: textOf('/sys/module/nvidia/parameters/NVreg_NvLinkDisable'),
    nodes: Object.fromEntries(
      await Promise.all(readdirSync('/dev').flatMap((name) => (name.startsWith('nvidia') ? canOpen(name) : []))),
    ),
    libraries: readdirSync('/nvidia'),
    loaded: readdirSync('/nvidia').filter(loads),
    algorithms: textOf('/proc/crypto').match(/(?<=^name +: ).*/gm),
  }),
  '/end-daemon': () => writeFileSync('/dev/nvidia3', 'end'),
  // It leaves behind a process that has its port.
  '/crash': () => {
    spawn('sh', ['-c', 'sleep 100000'], { stdio: ['ignore', 'ignore', 'ignore', server._handle.fd], detached: true });
    process.exit(7);
  },
  '/model/first': () => ({ size: readFileSync('/model/first').length }),
  '/model/second': () => ({ size: readFileSync('/model/second').length }),
};

const server = createServer(async (req, res) => {
  console.log('the workload logs a prompt');
  console.error('the workload logs a prompt');
  const route = ROUTES[req.url];
  if (route) res.end(JSON.stringify(await route()));
  else res.writeHead(404).end();
}).listen(8000, '0.0.0.0');
