/**
 * A question of the gate's own to an upstream. It connects as forwarded requests do, and not with `net/http.ts`, so that
 * a check passes only if they would.
 */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import type { UpstreamConfig } from '../../config/schema.ts';
import { connector } from '../../http/forward/upstream.ts';
import { readCapped } from '../../util/capped.ts';
import { within } from '../../util/deadline.ts';
import { isObject, type JsonObject, tryJson } from '../../util/object.ts';
import { targetOf } from './target.ts';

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

/** Rejects only if no reply begins. */
export async function askUpstream(
  upstream: UpstreamConfig,
  path: string,
  { reads, signal }: { reads?: boolean; signal?: AbortSignal },
): Promise<Answer> {
  const target = await targetOf(upstream);
  const headers = { ...upstream.headers, host: target.host, 'user-agent': 'teegate' };
  const sent = request({ path, headers, signal, createConnection: () => connector(target)() }).on('error', () => {});
  try {
    const [reply] = (await within(HEAD_TIMEOUT_MS, once(sent.end(), 'response'), 'no answer')) as [IncomingMessage];
    const { statusCode: status = 0 } = reply.on('error', () => {});
    if (!reads || status >= 300) return { status };
    const body = await within(BODY_TIMEOUT_MS, readCapped(reply, MAX_BODY_BYTES)).catch(() => undefined);
    if (!body) return { status, isCut: true };
    const json = tryJson(Buffer.from(body).toString());
    return { status, json: isObject(json) ? json : undefined };
  } finally {
    sent.destroy();
  }
}

/** The objects in a list of an answer. */
export function entriesOf(answer: Answer | undefined, name: string): JsonObject[] {
  const list = answer?.json?.[name];
  return Array.isArray(list) ? list.filter(isObject) : [];
}
