/** Where clients put their API key. */
import type { IncomingHttpHeaders } from 'node:http';

/** Those of Anthropic's, Azure's and Google's SDKs. */
const KEY_HEADERS = ['x-api-key', 'api-key', 'x-goog-api-key'];
/** A browser cannot set a header on a WebSocket, so OpenAI's clients offer the key as a subprotocol. */
const KEY_PROTOCOL = 'openai-insecure-api-key.';
const PROTOCOLS = 'sec-websocket-protocol';

const tokenOf = (value: string): string => value.replace(/^bearer( +|$)/i, '');
const protocolsIn = (value = ''): string[] => value.split(',').map((name) => name.trim());

/** The subprotocol that holds a key, if one was offered. */
export function keyProtocolOf(headers: IncomingHttpHeaders): string | undefined {
  return protocolsIn(headers[PROTOCOLS]).find((name) => name.startsWith(KEY_PROTOCOL));
}

function hasAuthorization({ authorization = '' }: IncomingHttpHeaders): boolean {
  return authorization.length > 'Bearer '.length || tokenOf(authorization) !== '';
}

/** `Authorization` comes first. */
export function credentialOf(headers: IncomingHttpHeaders): string | undefined {
  if (hasAuthorization(headers)) return headers.authorization;
  const named = KEY_HEADERS.find((name) => headers[name]);
  return named ? String(headers[named]) : keyProtocolOf(headers)?.slice(KEY_PROTOCOL.length);
}

/**
 * What the upstream may see of a header when the gate checks keys. Beside `Authorization`, a different key in one of the
 * other headers is the upstream's own.
 */
export function withoutCredential(name: string, value: string, headers: IncomingHttpHeaders): string | undefined {
  if (name === 'authorization') return undefined;
  if (name === PROTOCOLS) {
    const others = protocolsIn(value).filter((one) => !one.startsWith(KEY_PROTOCOL));
    return others.join(', ') || undefined;
  }
  if (!KEY_HEADERS.includes(name)) return value;
  return hasAuthorization(headers) && tokenOf(value) !== tokenOf(headers.authorization ?? '') ? value : undefined;
}
