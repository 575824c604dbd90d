/** 1 GiB up and 1 GiB down, each to a reader that rests 10 ms after every MiB. */
import { once } from 'node:events';
import { connect } from 'node:http2';
import { request } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { AUTHORIZATION, inLab, PATH, printTable, printTarget } from './lab.js';

const GIB = 2 ** 30;
const CHUNK = Buffer.alloc(2 ** 16);

/** Resolves to the reply's body once `send` has written the request's. */
async function exchange({ port }, protocol, method, path, send) {
  const options = { host: '127.0.0.1', port, rejectUnauthorized: false };
  const headers = { authorization: AUTHORIZATION };
  const session = protocol === 'HTTP/2' && connect(`https://127.0.0.1:${port}`, options);
  const upload = session
    ? session.request({ ':method': method, ':path': path, ...headers })
    : request({ ...options, method, path, headers });
  if (session) upload.on('close', () => session.close());
  const [[response]] = await Promise.all([once(upload, 'response'), send(upload)]);
  return session ? upload : response;
}

async function upAndDown(proxy, protocol) {
  const counted = await exchange(proxy, protocol, 'POST', PATH, async (upload) => {
    for (let sent = 0; sent < GIB; sent += CHUNK.length) if (!upload.write(CHUNK)) await once(upload, 'drain');
    upload.end();
  });
  const up = Number(Buffer.concat(await counted.toArray()));
  let down = 0;
  for await (const chunk of await exchange(proxy, protocol, 'GET', `${PATH}?bytes=${GIB}`, (upload) => upload.end())) {
    if ((down + chunk.length) >> 20 > down >> 20) await sleep(10);
    down += chunk.length;
  }
  if (up !== GIB || down !== GIB) throw new Error(`${proxy.name} carried ${up} bytes up and ${down} down`);
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.streamingUpstream();
    const rows = [];
    for (const protocol of ['HTTP/1.1', 'HTTP/2']) {
      for (const proxy of [
        await lab.teegate(upstream, { limits: { 'body-size': '2GiB' } }),
        await lab.caddy(upstream),
      ]) {
        // Until a new gate has optimised its parser, and given that memory back.
        await sleep(2000);
        const samples = [proxy.megabytes()];
        const sampler = setInterval(() => samples.push(proxy.megabytes()), 20);
        await upAndDown(proxy, protocol).finally(() => clearInterval(sampler));
        rows.push([proxy.name, protocol, samples[0].toFixed(0), (Math.max(...samples) - samples[0]).toFixed(0)]);
      }
    }
    printTable('1 GiB up and down with a slow reader', [['', '', 'MB before', 'peak growth MB'], ...rows]);
    printTarget(
      'growth, MB',
      Math.max(...rows.filter(([name]) => name === 'teegate').map((row) => Number(row[3]))),
      'at most',
      64,
    );
  });
}
