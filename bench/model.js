/**
 * An upstream that writes chats as vLLM does. `?every=MS` streams a token to all such callers at the same instant, and
 * `&spread` to each at an instant of its own. `&tokens=N` ends the stream after that many.
 * A token's text is the time at which it was written, in microseconds.
 */
import { createServer } from 'node:http';

const HEAD = '"id":"chatcmpl-bcfbe349402eb3d2","object":"chat.completion.chunk","created":1786479604,"model":"m"';
const usage = (count) =>
  `"usage":{"prompt_tokens":16000,"total_tokens":${16_000 + count},"completion_tokens":${count}}`;
const WHOLE = `{${HEAD},"choices":[{"index":0,"message":{"content":"Yes."},"finish_reason":"stop"}],${usage(2)}}`;

function writeToken(stream) {
  if (++stream.count > stream.tokens) {
    if (!stream.response.writableEnded)
      stream.response.end(`data: {${HEAD},"choices":[],${usage(stream.tokens)}}\n\ndata: [DONE]\n\n`);
    return;
  }
  const delta = `"delta":{"content":" ${process.hrtime.bigint() / 1000n}"}`;
  const choices = `"choices":[{"index":0,${delta},"logprobs":null,"finish_reason":null}]`;
  stream.response.write(`data: {${HEAD},${choices}${stream.counts ? `,${usage(stream.count)}` : ''}}\n\n`);
  stream.response.socket?.uncork();
}

/** The open streams, by their period and their millisecond in it. */
const groups = new Map();
let opened = 0;
let due = Math.floor(performance.now());
setInterval(() => {
  for (const now = performance.now(); due < now; due++) {
    for (const [every, slots] of groups) slots[due % every].forEach(writeToken);
  }
}, 1);

function slotFor(query) {
  const every = Number(query.get('every'));
  const slots = groups.get(every) ?? Array.from({ length: every }, () => new Set());
  groups.set(every, slots);
  return slots[query.has('spread') ? opened++ % every : 0];
}

createServer({ keepAliveTimeout: 600_000 }, (request, response) => {
  let counts = false;
  request.on('data', (chunk) => {
    counts ||= request.url.includes('?') && chunk.includes('continuous_usage_stats');
  });
  request.on('end', () => {
    if (!request.url.includes('?')) {
      response.setHeader('content-type', 'application/json');
      response.end(request.url === '/v1/models' ? '{"data":[{"id":"m","owned_by":"vllm"}]}' : WHOLE);
      return;
    }
    const query = new URLSearchParams(request.url.split('?')[1]);
    const stream = { response, count: 0, counts, tokens: Number(query.get('tokens') ?? Number.POSITIVE_INFINITY) };
    const slot = slotFor(query).add(stream);
    response.on('close', () => slot.delete(stream));
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
  });
}).listen({ port: Number(process.argv[2]), host: '127.0.0.1', backlog: 4096 });
