/** The server of `teegate connect`: plain HTTP on loopback, forwarded as a gate forwards, over sockets that are proven. */
import { createServer, type Server, type Socket } from 'node:net';
import { applyCors, dropCorsHeaders } from '../access/cors.ts';
import type { Limits } from '../http/accept/client.ts';
import type { Exchange, ReplyEditor } from '../http/accept/exchange.ts';
import { createHttpServer } from '../http/accept/server.ts';
import type { Replies } from '../http/forward/forwarding.ts';
import { endToEndHeaders, removeHeader, valueIn } from '../http/forward/headers.ts';
import { checkBuild } from '../http/forward/parser.ts';
import { UpstreamPool } from '../http/forward/pool.ts';
import { type ForwardingRules, Relay } from '../http/forward/relay.ts';
import { refuseFraming } from '../http/forward/request-body.ts';
import { textOf } from '../http/queued.ts';
import { RECEIPT_HEADER } from '../protocol/receipts.ts';
import { messageOf } from '../util/errors.ts';
import { isLoopback } from '../util/url.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Ask, Receipts, ReplyCheck } from './receipts.ts';

type OpenProvenSocket = (url: URL) => Promise<Socket>;

export interface ConnectOptions {
  gate: URL;
  /** Gives the same function for as long as the sockets that it opened may take new requests. */
  opener(): OpenProvenSocket;
  /** Names that a client may use for this port, besides loopback's. */
  allowedHosts: string[];
  /** Web pages and apps that may use this port. */
  allowedOrigins: string[];
  /** With it, every request asks for a receipt. */
  receipts?: Receipts;
  onFailure(message: string): void;
}

const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

/** The gate has limits of its own, so these only free what a lost client holds. Idleness is as at a gate. */
const LIMITS: Limits = {
  'header-size': 2 ** 20,
  'header-timeout': 2 * MINUTE,
  'idle-timeout': 2 * MINUTE,
  'body-timeout': DAY,
  'send-timeout': DAY,
  'http2-streams': 1,
  'http2-resets': 1,
};
/** A little under a gate's own, so that a request does not meet a connection that is closing. */
const GATE_IDLE_MS = 110_000;

/** What follows the origin in a URL, or a path alone, as it was written. */
const AFTER_ORIGIN = /^(?:https:\/\/[^/?#\\]*(?=\/)|(?=\/[^/\\\s]))(.*)/is;

function refuse(exchange: Exchange, status: number, code: string, message: string): undefined {
  const type = status >= 500 ? 'server_error' : 'invalid_request_error';
  exchange.reply(status, ['content-type', 'application/json'], JSON.stringify({ error: { message, type, code } }));
}

/** A page reaches loopback by rebinding its own name, which shows in `Host`, or across sites, which shows in the rest. */
function foreignPart({ host = '', headers }: Exchange, options: ConnectOptions): string | undefined {
  const { origin, 'sec-fetch-site': site } = headers;
  const name = host.replace(/:\d+$/, '').toLowerCase();
  if (!isLoopback(name) && !options.allowedHosts.includes(name)) return 'host';
  if (origin === undefined) return site === 'cross-site' || site === 'same-site' ? 'origin' : undefined;
  return origin === `http://${host}` || options.allowedOrigins.includes(origin) ? undefined : 'origin';
}

/** The local client would follow a redirect by itself, unverified, so only one back through this port is passed on. */
function localLocation(location: string, status: number, { target, host }: Exchange, gate: URL): string {
  const requested = gate.origin + target;
  const next = URL.canParse(location, requested) ? new URL(location, requested) : undefined;
  if (next?.origin === gate.origin) {
    return `http://${host}${AFTER_ORIGIN.exec(location)?.[1] ?? next.pathname + next.search + next.hash}`;
  }
  if (status < 300 || status >= 400) return location;
  throw new Error(`the server redirects to ${next?.origin ?? 'a malformed address'}, which is not verified`);
}

function repliesFrom({ gate, onFailure }: ConnectOptions): Replies {
  return {
    timeouts: { 'headers-timeout': 0, 'body-timeout': 0 },
    adapt(exchange, status, headers) {
      dropCorsHeaders(headers);
      for (let at = 0; at < headers.length; at += 2) {
        const value = headers[at + 1] as string;
        if (headers[at] === 'x-request-id') exchange.id = value;
        else if (headers[at] === 'location') headers[at + 1] = localLocation(value, status, exchange, gate);
      }
    },
    failed(exchange, _, cause) {
      if (exchange.status !== 0) return exchange.cut();
      const refused = cause instanceof VerificationError;
      const message = `${gate.origin} ${refused ? 'is not verified' : 'gave no usable reply'}: ${messageOf(cause)}`;
      onFailure(message);
      refuse(exchange, 502, refused ? cause.code : 'upstream_error', message);
    },
  };
}

/** Takes the receipt out of a reply, whose end waits until that has been checked and saved. */
function checking(exchange: Exchange, ask: Ask, { gate, onFailure }: ConnectOptions): ReplyEditor {
  let check: ReplyCheck | undefined;
  let fault: unknown;
  const hash = (piece: Uint8Array): unknown => ask.request.update(piece);
  exchange.body?.on('data', hash);
  return {
    head(status, headers) {
      const [path = ''] = exchange.target.split('?', 1);
      try {
        check = ask.follow({ method: exchange.method, path, status, header: (name) => valueIn(headers, name) });
      } catch (error) {
        fault = error;
      }
      const isHeld = fault !== undefined || check?.isHeaded === true;
      removeHeader(headers, RECEIPT_HEADER);
      // With a length, the client would not wait for the verdict.
      if (check && !isHeld) removeHeader(headers, 'content-length');
      // A hash that has been taken throws at more bytes.
      exchange.body?.off('data', hash);
      return isHeld;
    },
    chunk(piece) {
      try {
        if (!fault) return check ? check.take(textOf(piece)) : piece;
      } catch (error) {
        fault = error;
      }
      return '';
    },
    end: async (isCut) => (fault ? Promise.reject(fault) : (check?.end(isCut) ?? '')),
    failed(error) {
      const message = `a reply of ${gate.origin} has no saved receipt: ${messageOf(error)}`;
      onFailure(message);
      if (exchange.status !== 0) exchange.break();
      else refuse(exchange, 502, error instanceof VerificationError ? error.code : 'internal_error', message);
    },
  };
}

export function createConnectServer(options: ConnectOptions): Server {
  checkBuild();
  const { gate } = options;
  const replies = repliesFrom(options);
  const rules: ForwardingRules = {
    headers: endToEndHeaders(gate.host),
    maxBodyBytes: Number.POSITIVE_INFINITY,
  };
  let current: { open: OpenProvenSocket; relay: Relay } | undefined;

  function relay(): Relay {
    const open = options.opener();
    if (current?.open !== open) {
      current?.relay.close();
      current = { open, relay: new Relay(new UpstreamPool({ prove: () => open(gate) }, GATE_IDLE_MS), replies) };
    }
    return current.relay;
  }

  function request(exchange: Exchange): undefined {
    const { origin } = exchange.headers;
    const foreign = foreignPart(exchange, options);
    if (foreign) {
      const message = `This port serves programs on this machine, not this ${foreign}. See --allow-${foreign}.`;
      return refuse(exchange, 403, `${foreign}_not_allowed`, message);
    }
    if (!exchange.target.startsWith('/')) {
      return refuse(exchange, 400, 'bad_request', 'Use this port as a base URL, not as a proxy.');
    }
    if (origin) applyCors(exchange, [origin]);
    if (!exchange.awaitsReply) return;
    // A gate reads every body, so local programs can share their connections to it.
    exchange.callerId = 'local';
    if (refuseFraming(exchange, rules.maxBodyBytes)) return;
    const ask = options.receipts?.ask();
    if (ask) {
      exchange.headers[RECEIPT_HEADER] = ask.salt;
      exchange.editor = checking(exchange, ask, options);
    }
    relay().send(exchange, rules);
  }

  const { accept } = createHttpServer(LIMITS, { request }, 1000);
  return createServer({ noDelay: true }, (socket) => {
    socket.on('error', () => {});
    accept(socket, { address: socket.remoteAddress ?? '', tcp: socket });
  });
}
