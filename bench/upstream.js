/** The upstream for transfers: `?bytes=N` sends N bytes, and a POST is read slowly. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

const CHUNK = Buffer.alloc(2 ** 16);

createServer({ requestTimeout: 0 }, async (request, response) => {
  const query = new URL(request.url, 'http://upstream').searchParams;
  if (request.method === 'POST') {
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
