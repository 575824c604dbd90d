/** An upstream that writes chat streams as vLLM does: a token for every open stream at once, 40 times a second. */
import { createServer } from 'node:http';

const HEAD = '"id":"chatcmpl-bcfbe349402eb3d2","object":"chat.completion.chunk","created":1786479604,"model":"m"';
const CHOICES = '"choices":[{"index":0,"delta":{"content":" token"},"logprobs":null,"finish_reason":null}]';
const usage = (count) =>
  `"usage":{"prompt_tokens":16000,"total_tokens":${16_000 + count},"completion_tokens":${count}}`;
const WHOLE = `{${HEAD},"choices":[{"index":0,"message":{"content":"Yes."},"finish_reason":"stop"}],${usage(2)}}`;

const streams = new Set();
setInterval(() => {
  for (const stream of streams) {
    stream.response.write(`data: {${HEAD},${CHOICES}${stream.counts ? `,${usage(++stream.count)}` : ''}}\n\n`);
    stream.response.socket?.uncork();
  }
}, 25);

createServer({ keepAliveTimeout: 600_000 }, (request, response) => {
  let last;
  request.on('data', (chunk) => {
    last = chunk;
  });
  request.on('end', () => {
    if (!request.url.endsWith('?stream')) {
      response.setHeader('content-type', 'application/json');
      response.end(request.url === '/v1/models' ? '{"data":[{"id":"m","owned_by":"vllm"}]}' : WHOLE);
      return;
    }
    const stream = { response, count: 0, counts: last.includes('continuous_usage_stats') };
    streams.add(stream);
    response.on('close', () => streams.delete(stream));
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
  });
}).listen({ port: Number(process.argv[2]), host: '127.0.0.1', backlog: 4096 });
