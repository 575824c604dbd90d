import type { Socket } from 'node:net';
import { buildConnector, Client } from 'undici';
import type { Config } from '../../config/schema.ts';

/** Node would allocate 64 KiB for each read, however small the event. All connections read into one buffer and copy out. */
const SHARED_READ = {
  buffer: Buffer.allocUnsafeSlow(2 ** 16),
  callback(this: Socket, size: number, buffer: Uint8Array): boolean {
    const chunk = Buffer.allocUnsafe(size);
    chunk.set(new Uint8Array(buffer.buffer, 0, size));
    return this.push(chunk);
  },
};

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
  return /^(127(\.\d+){3}|\[::1\]|localhost)$/.test(url.hostname) ? 'localhost' : url.host;
}

/**
 * Connections to the upstream, one request on each at a time. undici's own pool searches all its connections for a
 * free one, which is slow with thousands of streams open, and does not say whether it was used before.
 */
export class UpstreamPool {
  readonly #origin: string;
  readonly #options: Client.Options;
  /** The most recently used is taken first: the upstream is least likely to be closing it. */
  readonly #idle: Client[] = [];
  #closed = false;

  constructor({ url, socketPath, ca }: Target, timeouts: Config['upstream']) {
    this.#origin = url.origin;
    this.#options = {
      connect: buildConnector({ socketPath, ca, timeout: 10_000, onread: SHARED_READ }),
      // `Forwarding.sweep` keeps these two, without a timer for each request.
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: timeouts['idle-timeout'],
      keepAliveMaxTimeout: timeouts['idle-timeout'],
      keepAliveTimeoutThreshold: 500,
      maxHeaderSize: 2 ** 16,
    };
  }

  takeIdle(): Client | undefined {
    return this.#idle.pop();
  }

  open(): Client {
    const client = new Client(this.#origin, this.#options);
    return client.on('disconnect', () => {
      const at = this.#idle.indexOf(client);
      if (at !== -1) this.discard(this.#idle.splice(at, 1)[0]);
    });
  }

  release(client: Client): void {
    if (this.#closed) queueMicrotask(() => this.discard(client));
    else this.#idle.push(client);
  }

  discard(client: Client | undefined): void {
    client?.destroy(() => {});
  }

  close(): void {
    this.#closed = true;
    for (const client of this.#idle.splice(0)) this.discard(client);
  }
}
