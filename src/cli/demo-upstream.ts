/** A stand-in for an inference server: it speaks OpenAI's chat protocol and repeats what it is told. */
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const MODEL = 'demo';
const WORD_MS = 25;

function send(response: ServerResponse, status: number, body: object): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
}

async function chat(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { messages, stream } = (await json(request)) as { messages: { content: unknown }[]; stream?: boolean };
  const content = `You said: ${String(messages.at(-1)?.content).slice(0, 500)}`;
  const reply = (object: string, choice: object): object => ({
    id: `chatcmpl-${request.headers['x-request-id']}`,
    object,
    created: Math.floor(Date.now() / 1000),
    model: MODEL,
    choices: [{ index: 0, finish_reason: null, ...choice }],
  });
  const message = { role: 'assistant', content };
  if (!stream) return send(response, 200, reply('chat.completion', { message, finish_reason: 'stop' }));

  const event = (choice: object): string => `data: ${JSON.stringify(reply('chat.completion.chunk', choice))}\n\n`;
  response
    .writeHead(200, { 'content-type': 'text/event-stream' })
    .write(event({ delta: { role: 'assistant', content: '' } }));
  for (const word of content.split(/(?= )/)) {
    await sleep(WORD_MS);
    if (response.destroyed) return;
    response.write(event({ delta: { content: word } }));
  }
  response.end(`${event({ delta: {}, finish_reason: 'stop' })}data: [DONE]\n\n`);
}

export function createDemoUpstream(): Server {
  return createServer((request, response) => {
    if (request.url?.startsWith('/v1/models')) {
      send(response, 200, { object: 'list', data: [{ id: MODEL, object: 'model', created: 0, owned_by: 'teegate' }] });
      return;
    }
    const error = { message: 'Expected a POST of JSON with "messages".', type: 'invalid_request_error', code: null };
    chat(request, response).catch(() => send(response, 400, { error }));
  });
}
