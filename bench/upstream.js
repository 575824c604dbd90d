/** The upstream for streams: `?events` sends ten stamped events a second, `?bytes=N` sends N bytes, and a POST is read slowly. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

const FILLER = 'x'.repeat(160);
const CHUNK = Buffer.alloc(2 ** 16);

/** Streams are spread over the milliseconds of a tenth of a second, so that events do not come in bursts. */
const slots = Array.from({ length: 100 }, () => new Set());
let opened = 0;
let due = Math.floor(performance.now());
setInterval(() => {
  for (const now = performance.now(); due < now; due++) {
    for (const response of slots[due % 100]) {
      response.write(`data: ${process.hrtime.bigint()} ${FILLER}\n\n`);
      response.socket?.uncork();
    }
  }
}, 1);

createServer({ requestTimeout: 0 }, async (request, response) => {
  const query = new URL(request.url, 'http://upstream').searchParams;
  if (query.has('events')) {
    const slot = slots[opened++ % 100].add(response);
    response
      .on('close', () => slot.delete(response))
      .writeHead(200, { 'content-type': 'text/event-stream' })
      .flushHeaders();
  } else if (request.method === 'POST') {
    let received = 0;
    for await (const chunk of request) {
      if ((received + chunk.length) >> 20 > received >> 20) await sleep(10);
      received += chunk.length;
    }
    response.end(String(received));
  } else {
    for (let sent = 0; sent < Number(query.get('bytes')); sent += CHUNK.length)
      if (!response.write(CHUNK)) await once(response, 'drain');
    response.end();
  }
}).listen({ port: Number(process.argv[2]), host: '127.0.0.1', backlog: 4096 });
