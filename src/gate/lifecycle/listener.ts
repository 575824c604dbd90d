/** A listening port: from TCP, through the PROXY header and TLS, to a socket whose peer is known. */
import { createServer, type Server, type Socket } from 'node:net';
import {
  createSecureContext,
  createServer as createTlsServer,
  type TLSSocket,
  type TlsOptions,
  type Server as TlsServer,
} from 'node:tls';
import { ADMITTED, LocalLimiter } from '../../access/limiter.ts';
import { challengeIdentity } from '../../certs/challenges.ts';
import { fingerprintOf } from '../../certs/identity.ts';
import type { Config } from '../../config/schema.ts';
import { listen } from '../../http/accept/listen.ts';
import { asksForChallenge, readPreamble } from '../../http/accept/preamble.ts';
import { readProxyHeader } from '../../http/accept/proxy-protocol.ts';
import { addressGroup, inSubnets, plainAddress } from '../../net/addresses.ts';
import type { Presentation, TlsPeer } from '../core/state.ts';

/** Forward secrecy and authenticated encryption alone, for clients that still speak TLS 1.2. */
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';

export interface ListenerOptions {
  config: Config;
  accept(socket: Socket, peer: TlsPeer): void;
  /** Serve plain TCP. */
  plain?: boolean;
  /** Looks up the TLS-ALPN-01 answer for a domain. */
  findChallenge?(domain: string): Promise<string | undefined>;
}

interface Arrival {
  socket: Socket;
  address: string;
  deadline: NodeJS.Timeout;
}

const ignore = (): void => {};

/** The same for a TLS socket and the TCP socket under it. */
const endsOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;

export class Listener {
  readonly #options: ListenerOptions;
  readonly #server: Server;
  readonly #isBalancer: (address: string) => boolean;
  readonly #addresses = new LocalLimiter();
  readonly #arrivals = new Map<string, Arrival>();
  readonly #challengeServer: TlsServer | undefined;
  #tls: { fingerprint: string; server: TlsServer } | undefined;
  #open = 0;

  constructor(options: ListenerOptions) {
    const balancers = options.config['proxy-protocol-from'];
    this.#options = options;
    this.#isBalancer = balancers.length > 0 ? inSubnets(balancers) : () => false;
    this.#server = createServer(
      { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000, pauseOnConnect: !options.plain },
      (socket) => this.#arrive(socket),
    );
    this.#challengeServer = options.findChallenge && createChallengeServer(options.findChallenge);
  }

  listen(port: number): Promise<number> {
    return listen(this.#server, port, this.#options.config['listen-host']);
  }

  /**
   * Each presentation gets a TLS server and ticket keys of its own. So a connection is tied to the certificate that
   * it was shown, and a session from before a renewal cannot be resumed after it.
   */
  present(presentation: Presentation): void {
    const { cert, key, ca } = presentation.identity;
    const fingerprint = fingerprintOf(presentation.ticketKeys);
    if (this.#tls?.fingerprint === fingerprint) return;
    const options: TlsOptions = {
      cert,
      key,
      ciphers: CIPHERS,
      honorCipherOrder: true,
      ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'],
      ticketKeys: presentation.ticketKeys,
      sessionIdContext: 'teegate',
      // A server has no use for Node's built-in roots, which are slow to parse.
      ca: [],
      ...(ca && { ca, requestCert: true, rejectUnauthorized: true, minVersion: 'TLSv1.3' }),
    };
    this.#tls = { fingerprint, server: createTlsServer(options, (socket) => this.#secured(socket, presentation)) };
  }

  close(): void {
    this.#server.close();
    for (const { socket } of this.#arrivals.values()) socket.destroy();
  }

  #arrive(socket: Socket): void {
    const { config } = this.#options;
    socket.on('error', ignore);
    if (!socket.remoteAddress || this.#open >= Math.ceil(config.limits.connections / config.workers)) {
      socket.destroy();
      return;
    }
    const ends = endsOf(socket);
    const deadline = setTimeout(() => socket.destroy(), config.limits['header-timeout']);
    const arrival = { socket, address: plainAddress(socket.remoteAddress), deadline };
    this.#arrivals.set(ends, arrival);
    this.#open++;
    socket.on('close', () => {
      this.#open--;
      clearTimeout(deadline);
      if (this.#arrivals.get(ends) === arrival) this.#arrivals.delete(ends);
    });

    if (!this.#isBalancer(arrival.address)) this.#route(arrival);
    else {
      readPreamble(socket, readProxyHeader, (client) => {
        arrival.address = plainAddress(client ?? arrival.address);
        setImmediate(() => this.#route(arrival));
      });
    }
  }

  /** Whether the client's address has room for this connection, which is then counted until it closes. */
  #admit({ socket, address }: Arrival): boolean {
    const { limits, workers, 'behind-envoy': oneClient } = this.#options.config;
    if (limits['connections-per-address'] === 0 || oneClient) return true;
    const group = addressGroup(address);
    const quota = { rate: 0, burst: 0, concurrency: Math.ceil(limits['connections-per-address'] / workers) };
    if (this.#addresses.admit(group, quota) !== ADMITTED) return false;
    socket.on('close', () => this.#addresses.release(group));
    return true;
  }

  #route(arrival: Arrival): void {
    const { socket } = arrival;
    const handshake = (server: TlsServer | undefined): void =>
      void (server ? server.emit('connection', socket) : socket.destroy());
    if (socket.destroyed || !this.#admit(arrival)) socket.destroy();
    else if (this.#options.plain) this.#hand(socket, {});
    else if (!this.#challengeServer) handshake(this.#tls?.server);
    else readPreamble(socket, asksForChallenge, (asks) => handshake(asks ? this.#challengeServer : this.#tls?.server));
  }

  #secured(socket: TLSSocket, presentation: Presentation): void {
    socket.on('error', ignore).disableRenegotiation();
    const client = presentation.identity.ca ? socket.getPeerCertificate().raw : undefined;
    if (presentation.identity.ca && !client) socket.destroy();
    else this.#hand(socket, { presentation, clientFingerprint: client && fingerprintOf(client) });
  }

  #hand(socket: Socket, peer: Omit<TlsPeer, 'address' | 'tcp'>): void {
    const ends = endsOf(socket);
    const arrival = this.#arrivals.get(ends);
    this.#arrivals.delete(ends);
    clearTimeout(arrival?.deadline);
    if (arrival) this.#options.accept(socket, { address: arrival.address, tcp: arrival.socket, ...peer });
    else socket.destroy();
  }
}

function createChallengeServer(find: (domain: string) => Promise<string | undefined>): TlsServer {
  const options: TlsOptions = {
    ALPNProtocols: ['acme-tls/1'],
    SNICallback(this: TLSSocket, name, done) {
      find(name.toLowerCase())
        .then(async (answer) => {
          if (!answer) throw new Error('no challenge is under way');
          const { cert, key } = await challengeIdentity(name.toLowerCase(), answer);
          // Not through `done`: Node 24.21 then agrees no protocol with Pebble over TLS 1.3.
          this.setKeyCert(createSecureContext({ cert, key }));
        })
        .then(() => done(null), done);
    },
  };
  return createTlsServer(options, (socket) => socket.on('error', ignore).resume().end());
}
