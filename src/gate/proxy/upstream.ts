import { connect as connectTcp, isIP } from 'node:net';
import { connect as connectTls, createSecureContext } from 'node:tls';
import type { Config } from '../../config/schema.ts';
import { isLoopback } from '../../util/url.ts';
import { type Connect, Link } from './link.ts';

const CONNECT_TIMEOUT_MS = 10_000;
/** How much sooner than the upstream the gate gives up an idle connection. */
const KEEP_ALIVE_MARGIN_MS = 500;

/** Where the upstream is. */
export interface Target {
  url: URL;
  socketPath?: string;
  ca?: string;
}

export function targetOf(config: Config, ca: string | undefined): Target {
  const { url, socket } = config.upstream;
  return { url: new URL(url ?? `http://127.0.0.1:${config['upstream-port'] ?? 80}`), socketPath: socket, ca };
}

/** `localhost`, which inference servers expect; a named upstream elsewhere is sent its own name. */
export function hostOf({ url }: Target): string {
  return isLoopback(url.hostname) ? 'localhost' : url.host;
}

/** `servername` is empty for an address, which TLS does not send; the certificate must then name `host`. */
export function namesOf({ hostname }: URL): { host: string; servername: string } {
  const host = hostname.replace(/^\[|\]$/g, '');
  return { host, servername: isIP(host) ? '' : host };
}

function connector({ url, socketPath, ca }: Target): Connect {
  const secure = url.protocol === 'https:';
  const { host, servername } = namesOf(url);
  const address = socketPath ? { path: socketPath } : { host, port: Number(url.port || (secure ? 443 : 80)) };
  const tls = secure && {
    secureContext: createSecureContext({ ca }),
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
    return socket
      .setNoDelay(true)
      .setKeepAlive(true, 60_000)
      .once(tls ? 'secureConnect' : 'connect', stop)
      .once('close', stop);
  };
}

/** Whoever wants a connection. */
export interface Borrower {
  useConnection(pool: UpstreamPool): void;
}

/** Connections to the upstream. The most recently used is taken first: the upstream is least likely to be closing it. */
export class UpstreamPool {
  readonly #connect: Connect;
  readonly #idleMs: number;
  readonly #sweeper: NodeJS.Timeout;
  #idle: Link[] = [];
  #waiting: Borrower[] = [];
  #closed = false;

  constructor(target: Target, idleMs: number) {
    this.#connect = connector(target);
    this.#idleMs = idleMs;
    this.#sweeper = setInterval(() => this.#closeIdle(performance.now()), Math.min(1000, idleMs)).unref();
  }

  /** Waits for the end of this turn of the event loop, by when any close or stray byte already at hand has been seen. */
  enqueue(borrower: Borrower): void {
    if (this.#waiting.push(borrower) > 1) return;
    setImmediate(() => {
      const waiting = this.#waiting;
      this.#waiting = [];
      for (const next of waiting) next.useConnection(this);
    });
  }

  takeIdle(): Link | undefined {
    const now = performance.now();
    for (let link = this.#idle.pop(); link; link = this.#idle.pop()) {
      if (!link.socket.destroyed && now < link.idleUntil) return link;
      link.abort();
    }
    return undefined;
  }

  open(): Link {
    return new Link(this.#connect, (link) => {
      link.idleUntil = performance.now() + Math.min(this.#idleMs, link.keepAliveMs - KEEP_ALIVE_MARGIN_MS);
      if (this.#closed) link.abort();
      else this.#idle.push(link);
    });
  }

  #closeIdle(now: number): void {
    for (const link of this.#idle) if (now >= link.idleUntil) link.abort();
    this.#idle = this.#idle.filter(({ socket }) => !socket.destroyed);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#sweeper);
    this.#closeIdle(Number.POSITIVE_INFINITY);
  }
}
