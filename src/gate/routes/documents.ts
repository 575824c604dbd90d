/** What the routes that serve attestation documents have in common. */
import type { Exchange } from '../../http/accept/exchange.ts';
import { fromHex } from '../../util/bytes.ts';
import { tlsStatement } from '../core/attestation/statement.ts';
import { type CoreServices, type DocumentRequest, peerOf, type State, type TlsStatement } from '../core/state.ts';

type Documents = Pick<CoreServices, 'document'>;

export type Route = (exchange: Exchange, context: { state: State; core: Documents }) => Promise<void> | undefined;

export const json = (): string[] => ['content-type', 'application/json', 'cache-control', 'no-store'];

export function parseNonce([text, ...others]: string[]): Uint8Array | undefined {
  return text && text.length <= 128 && others.length === 0 ? fromHex(text) : undefined;
}

/** Of the asking connection, not the newest certificate. */
export function statementFor(exchange: Exchange, state: State): TlsStatement {
  const peer = peerOf(exchange);
  const client = peer.clientFingerprint;
  return { ...tlsStatement((peer.presentation ?? state.public)?.identity), ...(client && { client }) };
}

/** Holders of a client certificate are never limited by address. */
export function addressToCharge(exchange: Exchange): string | undefined {
  return peerOf(exchange).clientFingerprint ? undefined : exchange.connection.addressGroup;
}

export async function answer(exchange: Exchange, core: Documents, request: DocumentRequest): Promise<void> {
  const waiting = new AbortController();
  exchange.producer = { closed: () => waiting.abort() };
  const reply = await core.document(request, waiting.signal);
  exchange.producer = undefined;
  if ('refusal' in reply) return exchange.refuse(reply.refusal, reply);
  const document = Buffer.concat(reply.parts);
  if (!reply.gpus) return exchange.reply(200, json(), document);
  // Written apart, so that the GPUs' evidence is not copied for each caller.
  const wanted = exchange.method !== 'HEAD';
  exchange.writeHead(200, [...json(), 'content-length', String(document.length - 1 + reply.gpus.length)]);
  if (wanted) exchange.write(document.subarray(0, -1));
  exchange.end('answered', wanted ? reply.gpus : undefined);
}
