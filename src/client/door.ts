/** The server of `teegate connect`: plain HTTP on loopback, forwarded over attested connections. */
import {
  createServer,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type Server,
  type ServerResponse,
} from 'node:http';
import type { Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Dispatcher } from 'undici';
import { messageOf } from '../util/errors.ts';
import { isLoopback } from '../util/url.ts';
import { VerificationError } from '../verify/errors.ts';

export interface DoorOptions {
  /** The gate's origin. */
  origin: string;
  dispatcher: Dispatcher;
  /** Web pages and apps that may use the door. */
  allowedOrigins: string[];
  onFailure(message: string): void;
}

const MAX_PIPELINED = 32;
const CONNECTION_ONLY = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings|expect)$/;

/** Each connection's requests. Node tells only the reply in progress that its socket has closed, not those behind it. */
const underWay = new WeakMap<Socket, Set<AbortController>>();

function watch(socket: Socket): void {
  const open = new Set<AbortController>();
  underWay.set(socket, open);
  socket.on('close', () => {
    for (const left of open) left.abort();
  });
}

function endToEnd(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  const named = String(headers.connection)
    .toLowerCase()
    .split(/\s*,\s*/);
  const kept = Object.entries(headers).filter(([name]) => !CONNECTION_ONLY.test(name) && !named.includes(name));
  return Object.fromEntries(kept);
}

function refuse(res: ServerResponse, status: number, code: string, message: string): void {
  const type = status >= 500 ? 'server_error' : 'invalid_request_error';
  res.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify({ error: { message, type, code } }));
}

/** A page reaches loopback by rebinding its own name, which shows in `Host`, or across sites, which shows in the rest. */
function foreignPart(
  { host = '', origin, 'sec-fetch-site': site }: IncomingHttpHeaders,
  allowed: string[],
): string | undefined {
  if (!isLoopback(host.replace(/:\d+$/, ''))) return 'host';
  if (origin !== undefined) return origin === `http://${host}` || allowed.includes(origin) ? undefined : 'origin';
  return site === 'cross-site' || site === 'same-site' ? 'origin' : undefined;
}

/** The local client would follow a redirect by itself, unverified, so only one back through the door is passed on. */
function localLocation(location: string, requested: string, { headers }: IncomingMessage): string {
  const next = new URL(location, requested);
  if (next.origin === new URL(requested).origin)
    return `http://${headers.host}${next.pathname}${next.search}${next.hash}`;
  throw new Error(`the server redirects to ${next.origin}, which is not verified`);
}

async function forward(req: IncomingMessage, res: ServerResponse, { origin, dispatcher }: DoorOptions): Promise<void> {
  const { method = 'GET', url: path = '/' } = req;
  const { host, origin: page, ...headers } = endToEnd(req.headers);
  const left = new AbortController();
  const open = underWay.get(req.socket)?.add(left);
  res.on('close', () => {
    open?.delete(left);
    left.abort();
  });
  const hasBody = req.headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
  // undici destroys a body that it cannot send, and destroying `req` would leave no way to say why.
  const body = hasBody
    ? req.pipe(new PassThrough().on('error', () => {})).on('close', () => req.unpipe().resume())
    : null;
  const reply = await dispatcher.request({ origin, path, method, headers, body, signal: left.signal });
  // Which pages may read a reply is the door's decision, not the server's.
  const { 'access-control-allow-origin': readers, ...outward } = endToEnd(reply.headers);
  reply.body.on('error', () => {});
  if (outward.location && reply.statusCode >= 300 && reply.statusCode < 400) {
    outward.location = localLocation(String(outward.location), origin + path, req);
  }
  res.writeHead(reply.statusCode, outward).flushHeaders();
  await pipeline(reply.body, res);
}

function handle(req: IncomingMessage, res: ServerResponse, options: DoorOptions): void {
  const { origin, 'access-control-request-method': method, 'access-control-request-headers': asked = '' } = req.headers;
  if (underWay.get(req.socket)?.size === MAX_PIPELINED) return void req.socket.destroy();
  const foreign = foreignPart(req.headers, options.allowedOrigins);
  if (foreign) {
    refuse(res, 403, `${foreign}_not_allowed`, `This port serves programs on this machine, not this ${foreign}.`);
    return;
  }
  if (origin) res.setHeader('access-control-allow-origin', origin).setHeader('vary', 'origin');
  if (!req.url?.startsWith('/')) refuse(res, 400, 'bad_request', 'Use this port as a base URL, not as a proxy.');
  else if (origin && method && req.method === 'OPTIONS') {
    res.writeHead(204, { 'access-control-allow-methods': method, 'access-control-allow-headers': asked }).end();
  } else {
    forward(req, res, options).catch((error: unknown) => {
      if (res.headersSent || res.destroyed || req.socket.destroyed) return void res.destroy();
      const refused = error instanceof VerificationError;
      const message = `${options.origin} ${refused ? 'is not verified' : 'gave no usable reply'}: ${messageOf(error)}`;
      options.onFailure(message);
      refuse(res, 502, refused ? error.code : 'upstream_error', message);
    });
  }
}

export function createDoor(options: DoorOptions): Server {
  // Node's default would cut off an upload after five minutes.
  return createServer({ requestTimeout: 0 }, (req, res) => handle(req, res, options)).on('connection', watch);
}
