import { once } from 'node:events';
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls, type SecureContext, TLSSocket } from 'node:tls';
import type { Connect } from './connection.ts';

const CONNECT_TIMEOUT_MS = 10_000;

/** Where the upstream is. */
export interface Target {
  url: URL;
  /** The `Host` that it is sent. */
  host: string;
  socketPath?: string;
  secureContext?: SecureContext;
}

/** `servername` is empty for an address, which TLS does not send; the certificate must then name `host`. */
function namesOf({ hostname }: URL): { host: string; servername: string } {
  const host = hostname.replace(/^\[|\]$/g, '');
  return { host, servername: isIP(host) ? '' : host };
}

const unopened = new WeakSet<Socket>();

/** Whether connecting, with TLS's handshake, has not succeeded. Nothing that was written to such a socket has left. */
export const isUnopened = (socket: Socket): boolean => unopened.has(socket);

/** Resolves once the socket can carry a request. */
export function whenOpen(socket: Socket): Promise<Socket> {
  return once(socket, socket instanceof TLSSocket ? 'secureConnect' : 'connect').then(() => socket);
}

export function connector({ url, socketPath, secureContext }: Target): Connect {
  const secure = url.protocol === 'https:';
  const { host, servername } = namesOf(url);
  const address = socketPath ? { path: socketPath } : { host, port: Number(url.port || (secure ? 443 : 80)) };
  const tls = secure && {
    secureContext,
    host,
    servername,
    // Said outright, or an environment variable could turn the check off.
    rejectUnauthorized: true,
    ALPNProtocols: ['http/1.1'],
  };
  return (onread) => {
    const options = { ...address, onread };
    const socket = tls ? connectTls({ ...options, ...tls }) : connectTcp(options);
    const late = (): unknown =>
      socket.destroy(Object.assign(new Error('connecting took too long'), { code: 'ETIMEDOUT' }));
    const timer = setTimeout(late, CONNECT_TIMEOUT_MS);
    const stop = (): void => clearTimeout(timer);
    unopened.add(socket);
    return socket
      .setNoDelay(true)
      .setKeepAlive(true, 60_000)
      .once(tls ? 'secureConnect' : 'connect', () => unopened.delete(socket) && stop())
      .once('close', stop);
  };
}
