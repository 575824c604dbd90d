/** A TLS connection that is not trusted yet, and the one kind of request that may be made on it. */

import dns from 'node:dns/promises';
import { once } from 'node:events';
import { type Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import { isIP, type LookupFunction } from 'node:net';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { asLookup, USER_AGENT } from '../net/agent.ts';
import { openTunnel, proxyFor, proxySetFor } from '../net/proxy.ts';
import { CHANNEL_BINDING } from '../protocol/names.ts';
import { readCapped } from '../util/capped.ts';
import { withDeadline } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import { fail, malformed } from '../verify/core/fail.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';

export interface TlsOptions {
  /** Also require a certificate that a CA has issued for the URL's name. */
  requireWebPki?: boolean;
  /** In PEM: a client certificate with its key, and CAs in place of the system's. `ca` implies `requireWebPki`. */
  tls?: Pick<ConnectionOptions, 'ca' | 'cert' | 'key'>;
  /** For connecting, and then for each request for evidence. Defaults to 30 s. */
  timeoutMs?: number;
  /** Connect through `HTTPS_PROXY`, unless `NO_PROXY` names the server. The proxy cannot read the connection. */
  allowProxy?: boolean;
}

export interface TlsConnection {
  socket: TLSSocket;
  /** The server's certificate, as DER. */
  certificate: Buffer;
  /** The RFC 9266 channel binding, which is sound only on TLS 1.3. */
  exporter: Buffer | undefined;
}

export const TIMEOUT_MS = 30_000;
const PROXY_ADVICE = 'to use the proxy that the environment names, set allowProxy: true or pass --allow-proxy';

/** A connection was closed before it was used. */
export class ClosedError extends Error {
  constructor({ host }: URL) {
    super(`${host} closes its connections before they can be used`);
  }
}

export function inTime<T>(
  { timeoutMs = TIMEOUT_MS }: TlsOptions,
  work: (signal: AbortSignal) => Promise<T>,
  from = '',
): Promise<T> {
  return withDeadline(timeoutMs, work, { late: `no answer${from} in ${timeoutMs / 1000} s` });
}

export function wantsWebPki({ requireWebPki, tls }: TlsOptions): boolean {
  return Boolean(requireWebPki || tls?.ca);
}

/** A name may have an address for each replica, and the system gives them in the same order each time. */
function lookupFrom(start: number): LookupFunction {
  return asLookup(async (hostname) => {
    const addresses = (await dns.lookup(hostname, { all: true })).map(({ address }) => address);
    return [...addresses.splice(start % addresses.length), ...addresses];
  });
}

/** Never resumes a session: a resumed one shows no certificate. `earlier` counts the dials that were of no use. */
export async function dial(url: URL, options: TlsOptions, earlier: number): Promise<TlsConnection> {
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const { ca, cert, key } = options.tls ?? {};
  const proxy = options.allowProxy ? proxyFor(url) : undefined;
  const tunnel =
    proxy && (await inTime(options, (signal) => openTunnel(proxy, url, signal), ` from the proxy ${proxy.host}`));
  const socket = connect({
    host,
    port: Number(url.port || 443),
    ...(tunnel ? { socket: tunnel } : earlier > 0 && { lookup: lookupFrom(earlier) }),
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: ['http/1.1'],
    rejectUnauthorized: false,
    ...{ ca, cert, key },
  });
  socket.on('error', () => {}).setNoDelay(true);
  try {
    await inTime(options, () => once(socket, 'secureConnect')).catch((error: Error) => {
      if (!options.allowProxy && proxySetFor(url)) error.message = `${messageOf(error)}; ${PROXY_ADVICE}`;
      throw error;
    });
    if (typeof socket.exportKeyingMaterial !== 'function') {
      fail('unsupported', 'this runtime cannot bind evidence to a TLS connection; use teegate/client/browser');
    }
    const certificate = socket.getPeerCertificate()?.raw;
    if (!certificate?.length) fail('binding-mismatch', `${url.host} showed no certificate`);
    if (wantsWebPki(options) && !socket.authorized) {
      fail('untrusted-root', `no trusted CA vouches for ${url.host}: ${socket.authorizationError}`);
    }
    const exporter =
      socket.getProtocol() === 'TLSv1.3'
        ? socket.exportKeyingMaterial(CHANNEL_BINDING.bytes, CHANNEL_BINDING.label, Buffer.alloc(0))
        : undefined;
    return { socket: socket.setKeepAlive(true, 60_000), certificate, exporter };
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Tells a server's replicas apart. */
export function nameOf({ host }: URL, { certificate }: TlsConnection): string {
  return `${host} ${certificate.toString('base64')}`;
}

export function requireOpen(url: URL, { socket }: TlsConnection): TLSSocket {
  if (socket.writable && socket.readable) return socket;
  throw new ClosedError(url);
}

/**
 * A GET, or a POST of the JWS `message`, with no header of the caller's. The socket stays open for its next user, if the server allows. It throws a
 * `ClosedError` if the socket closed before the request was sent. Node 24 closes one that has unread bytes, which a session
 * ticket that has just arrived is enough for.
 */
export async function ask(
  connection: TlsConnection,
  url: URL,
  path: string,
  message?: string,
): Promise<{ status: number; body: Uint8Array; retryAfter?: string }> {
  const socket = requireOpen(url, connection);
  // An agent that lends this socket and can open no other. Node does not document `addRequest` or `onSocket`, so
  // nothing is sent unless they were called.
  let lent = false;
  function addRequest(borrower: ClientRequest): void {
    lent = true;
    borrower.onSocket(socket);
  }
  const agent = { keepAlive: true, addRequest } as unknown as Agent;
  const headers = {
    host: url.host,
    accept: 'application/json',
    ...USER_AGENT,
    ...(message && { 'content-type': 'application/jose' }),
  };
  const sent = request({ agent, path, method: message ? 'POST' : 'GET', headers });
  if (!lent) {
    sent.on('error', () => {}).destroy();
    fail('unsupported', "this runtime's node:http cannot use a connection that teegate has opened; use a newer one");
  }
  const released = new Promise((resolve) => sent.on('error', resolve).on('close', resolve));
  const reply = await new Promise<IncomingMessage>((resolve, reject) => {
    const failed = (error: Error): void => reject(sent.socket ? error : new ClosedError(url));
    sent.on('response', resolve).on('error', failed).end(message);
    released.then(() => reject(new ClosedError(url)));
  });
  const body =
    (await readCapped(reply, MAX_INPUT_BYTES)) ?? malformed(`the reply is over the limit of ${MAX_INPUT_BYTES} bytes`);
  await released;
  return { status: reply.statusCode ?? 0, body, retryAfter: reply.headers['retry-after'] };
}
