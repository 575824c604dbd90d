/** A question of the gate's own to an upstream, on a connection of its own. */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import type { UpstreamConfig } from '../../config/schema.ts';
import { isObject, type JsonObject } from '../../util/object.ts';
import { connector, targetOf } from './upstream.ts';

/** A server that is busy generating may be slow to answer. Once it has begun, the rest follows at once. */
const HEAD_TIMEOUT_MS = 5000;
const BODY_TIMEOUT_MS = 2000;
const MAX_BODY_BYTES = 4 * 2 ** 20;

export interface Answer {
  status: number;
  /** Of a 2xx reply that is a JSON object. */
  json?: JsonObject;
  /** Whether a body that was wanted came too slowly, was cut, or was too long. */
  isCut?: boolean;
}

async function textOf(reply: IncomingMessage): Promise<string> {
  let body = '';
  for await (const text of reply.setEncoding('utf8')) {
    body += text;
    if (body.length > MAX_BODY_BYTES) throw new Error('the reply is too long');
  }
  return body;
}

function objectIn(text: string): JsonObject | undefined {
  try {
    const value = JSON.parse(text);
    return isObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Rejects only if no reply begins. */
export async function askUpstream(
  upstream: UpstreamConfig,
  path: string,
  { reads, signal }: { reads?: boolean; signal?: AbortSignal },
): Promise<Answer> {
  const target = await targetOf(upstream);
  const headers = { ...upstream.headers, host: target.host, 'user-agent': 'teegate' };
  const sent = request({ path, headers, signal, createConnection: () => connector(target)() }).on('error', () => {});
  const giveUp = (): unknown => sent.destroy(new Error('no answer'));
  let timer = setTimeout(giveUp, HEAD_TIMEOUT_MS);
  try {
    const [reply] = (await once(sent.end(), 'response')) as [IncomingMessage];
    const { statusCode: status = 0 } = reply.on('error', () => {});
    if (!reads || status >= 300) return { status };
    clearTimeout(timer);
    timer = setTimeout(giveUp, BODY_TIMEOUT_MS);
    return await textOf(reply).then(
      (text) => ({ status, json: objectIn(text) }),
      () => ({ status, isCut: true }),
    );
  } finally {
    clearTimeout(timer);
    sent.destroy();
  }
}

/** The objects in a list of an answer. */
export function entriesOf(answer: Answer | undefined, name: string): JsonObject[] {
  const list = answer?.json?.[name];
  return Array.isArray(list) ? list.filter(isObject) : [];
}
