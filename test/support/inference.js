/** A stand-in for vLLM that follows its documented options, and a receiver of usage records. */
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { bearer, KEYED, openGate, send, startUpstream } from './gate.js';
import { listen } from './servers.js';

export const CHAT = '/v1/chat/completions';
export const PROMPT_TOKENS = 7;
export const HELLO = [{ role: 'user', content: 'Hello' }];
export const eventsIn = (text) => [...text.matchAll(/^data: (\{.*)$/gm)].map(([, json]) => JSON.parse(json));

/** It writes `max_tokens` tokens, three to an event. `bodies` holds the text of each request's body. */
export async function startModel({ models = ['tiny'], owner = 'vllm', pauseMs = 0, beforeReply } = {}) {
  const bodies = [];
  const model = { bodies, healthy: true, generated: 0 };
  const data = () => models.map((id) => ({ id, owned_by: owner, max_model_len: 4096 }));
  const list = ({ url }, res) =>
    url === '/v1/models' ? res.end(JSON.stringify({ object: 'list', data: data() })) : res.writeHead(404).end();
  async function reply(req, res) {
    const json = (value) => res.setHeader('content-type', 'application/json').end(JSON.stringify(value));
    if (req.url === '/health') return res.writeHead(model.healthy ? 200 : 503).end();
    if (req.url === '/v1/models') return list(req, res);
    const text = String(Buffer.concat(await req.toArray()));
    bodies.push(text);
    await beforeReply?.(req, res);
    if (res.destroyed) return;
    const { stream, stream_options: options = {}, max_tokens: total = 9 } = JSON.parse(text || '{}');
    const usage = (count) => ({ prompt_tokens: PROMPT_TOKENS, completion_tokens: count });
    if (!stream) {
      await sleep(pauseMs);
      model.generated += PROMPT_TOKENS + total;
      return json({
        choices: [{ index: 0, message: { content: 'abc' }, finish_reason: 'length' }],
        usage: usage(total),
      });
    }
    const event = (value) => res.write(`data: ${JSON.stringify(value)}\n\n`);
    res.writeHead(200, { 'content-type': 'text/event-stream' });
    model.generated += PROMPT_TOKENS;
    for (let count = 0; count < total && !res.destroyed; await sleep(pauseMs)) {
      model.generated += Math.min(3, total - count);
      count = Math.min(total, count + 3);
      const choices = [{ index: 0, delta: { content: 'abc' }, finish_reason: count === total ? 'length' : null }];
      event({ choices, ...(options?.continuous_usage_stats && { usage: usage(count) }) });
    }
    if (options?.include_usage) event({ choices: [], usage: usage(total) });
    res.end('data: [DONE]\n\n');
  }
  const upstream = await startUpstream((req, res) => reply(req, res).catch(() => res.destroy()), list);
  return Object.assign(model, upstream, { url: `http://127.0.0.1:${upstream.port}` });
}

/** `records` holds all that it has taken, repeats included. */
export async function startReceiver() {
  const receiver = { records: [], requests: [], status: 204 };
  const server = createServer(async (req, res) => {
    const batch = JSON.parse(Buffer.concat(await req.toArray()));
    const status = receiver.statusFor?.(batch) ?? receiver.status;
    receiver.requests.push(req);
    if (status < 300) receiver.records.push(...batch);
    res.writeHead(status).end();
  });
  return Object.assign(receiver, { url: `http://127.0.0.1:${await listen(server)}/usage` });
}

export function ask(port, body = {}, { path = CHAT, headers = bearer(), ...options } = {}) {
  const text =
    typeof body === 'string' || Buffer.isBuffer(body)
      ? body
      : JSON.stringify({ model: 'tiny', messages: HELLO, ...body });
  return send(port, path, { body: text, headers: { 'content-type': 'application/json', ...headers }, ...options });
}

/** A gate that checks keys and posts records. `recorded` closes it, and resolves to them. */
export async function openCounting(settings = {}, upstream = undefined) {
  const [model, receiver] = [upstream ?? (await startModel()), await startReceiver()];
  const single = settings.upstreams ? {} : { 'upstream-port': model.port };
  const gate = await openGate({ ...KEYED, ...single, usage: { url: receiver.url }, ...settings }, null);
  return { ...gate, model, receiver, recorded: () => gate.close().then(() => receiver.records) };
}
