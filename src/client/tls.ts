/** A TLS connection that is not trusted yet, and the one kind of request that may be made on it. */

import { once } from 'node:events';
import { type Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import { isIP } from 'node:net';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { USER_AGENT } from '../net/agent.ts';
import { CHANNEL_BINDING } from '../protocol/names.ts';
import { readCapped } from '../util/capped.ts';
import { withDeadline } from '../util/deadline.ts';
import { fail, malformed } from '../verify/core/fail.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';

export interface TlsOptions {
  /** Also require a certificate that a CA has issued for the URL's name. */
  requireWebPki?: boolean;
  /** In PEM: a client certificate with its key, and CAs in place of the system's. `ca` implies `requireWebPki`. */
  tls?: Pick<ConnectionOptions, 'ca' | 'cert' | 'key'>;
  /** For connecting, and then for each request for evidence. Defaults to 30 s. */
  timeoutMs?: number;
}

export interface TlsConnection {
  socket: TLSSocket;
  /** The server's certificate, as DER. */
  certificate: Buffer;
  /** The RFC 9266 channel binding, which is sound only on TLS 1.3. */
  exporter: Buffer | undefined;
}

export const TIMEOUT_MS = 30_000;

export function inTime<T>({ timeoutMs = TIMEOUT_MS }: TlsOptions, work: () => Promise<T>): Promise<T> {
  return withDeadline(timeoutMs, work, { late: `no answer in ${timeoutMs / 1000} s` });
}

export function wantsWebPki({ requireWebPki, tls }: TlsOptions): boolean {
  return Boolean(requireWebPki || tls?.ca);
}

/** Never resumes a session: a resumed one shows no certificate. */
export async function dial(url: URL, options: TlsOptions): Promise<TlsConnection> {
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const { ca, cert, key } = options.tls ?? {};
  const socket = connect({
    host,
    port: Number(url.port || 443),
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: ['http/1.1'],
    rejectUnauthorized: false,
    ...{ ca, cert, key },
  });
  socket.on('error', () => {}).setNoDelay(true);
  try {
    await inTime(options, () => once(socket, 'secureConnect'));
    if (typeof socket.exportKeyingMaterial !== 'function') {
      fail('unsupported', 'this runtime cannot bind evidence to a TLS connection; use Node or Bun');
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

export function isOpen({ socket }: TlsConnection): boolean {
  return socket.writable && socket.readable;
}

/**
 * A GET with no header of the caller's. The socket stays open for its next user, if the server allows. It resolves to
 * nothing if the socket closed before the request was sent. Node 24 closes one that has unread bytes, which a session
 * ticket that has just arrived is enough for.
 */
export async function ask(
  { socket }: TlsConnection,
  url: URL,
  path: string,
): Promise<{ status: number; body: Uint8Array; retryAfter?: string } | undefined> {
  // An agent that lends this socket and can open no other. Node does not document `addRequest` or `onSocket`, so
  // nothing is sent unless they were called.
  let lent = false;
  function addRequest(borrower: ClientRequest): void {
    lent = true;
    borrower.onSocket(socket);
  }
  const agent = { keepAlive: true, addRequest } as unknown as Agent;
  const sent = request({ agent, path, headers: { host: url.host, accept: 'application/json', ...USER_AGENT } });
  if (!lent) {
    sent.on('error', () => {}).destroy();
    fail('unsupported', "this runtime's node:http cannot use a connection that teegate has opened; use a newer one");
  }
  const released = new Promise((resolve) => sent.on('error', resolve).on('close', resolve));
  const reply = await new Promise<IncomingMessage | undefined>((resolve, reject) => {
    const failed = (error: Error): void => (sent.socket ? reject(error) : resolve(undefined));
    sent.on('response', resolve).on('error', failed).end();
    released.then(() => failed(new Error('the connection was closed')));
  });
  if (!reply) return undefined;
  const body =
    (await readCapped(reply, MAX_INPUT_BYTES)) ?? malformed(`the reply is over the limit of ${MAX_INPUT_BYTES} bytes`);
  await released;
  return { status: reply.statusCode ?? 0, body, retryAfter: reply.headers['retry-after'] };
}
