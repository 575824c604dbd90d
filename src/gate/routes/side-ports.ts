/** The plain-HTTP ports: metrics and health, and the one for HTTP-01 challenges. */

import { createServer as createTcpServer, type Socket } from 'node:net';
import type { Challenges } from '../../certs/challenges.ts';
import type { Config } from '../../config/schema.ts';
import { listen } from '../../http/accept/listen.ts';
import { createUnboundServer } from '../../http/accept/node-http.ts';
import { type Reader, readPreamble } from '../../http/accept/preamble.ts';
import { beginsProxyHeader, readProxyHeader } from '../../http/accept/proxy-protocol.ts';
import { inSubnets, plainAddress } from '../../net/addresses.ts';

type Page = [status: number, body: string, type?: string];

const NOT_FOUND: Page = [404, 'not found\n'];

const TIMEOUT_MS = 5000;

/** A balancer may send its PROXY header to every port, while a kubelet on the same address sends none. */
const skipProxyHeader: Reader<unknown> = (bytes) =>
  beginsProxyHeader(bytes) ? readProxyHeader(bytes) : { value: undefined, length: 0 };

/** Resolves to a function that closes the port. */
async function serve(
  port: number,
  host: string | undefined,
  { 'proxy-protocol-from': balancers }: Config,
  answer: (path: string) => Promise<Page>,
): Promise<() => void> {
  const timeouts = { headersTimeout: TIMEOUT_MS, requestTimeout: TIMEOUT_MS, connectionsCheckingInterval: 1000 };
  const server = createUnboundServer(timeouts).on('request', async (request, response) => {
    const reads = request.method === 'GET' || request.method === 'HEAD';
    const [path = ''] = (request.url ?? '').split('?', 1);
    const [status, body, type = 'text/plain'] = reads
      ? await answer(path).catch((): Page => [500, 'internal error\n'])
      : NOT_FOUND;
    response.writeHead(status, { 'content-type': type, 'cache-control': 'no-store' }).end(body);
  });
  const isBalancer = inSubnets(balancers);
  const sockets = new Set<Socket>();
  const listener = createTcpServer({ allowHalfOpen: true }, (socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    if (!isBalancer(plainAddress(socket.remoteAddress ?? ''))) return void server.emit('connection', socket);
    const deadline = setTimeout(() => socket.destroy(), TIMEOUT_MS).unref();
    readPreamble(socket, skipProxyHeader, () => {
      clearTimeout(deadline);
      setImmediate(() => server.emit('connection', socket));
    });
  });
  listener.maxConnections = 1024;
  await listen(listener, port, host).catch((error) => {
    server.close();
    throw error;
  });
  return () => {
    listener.close();
    server.close();
    for (const socket of sockets) socket.destroy();
  };
}

export interface Health {
  /** Why the gate should get no traffic; empty when it is ready. */
  problems(): string[];
  metrics(): Promise<string>;
}

export function serveOperations(config: Config, health: Health): Promise<() => void> {
  return serve(config['metrics-port'], config['metrics-host'] ?? config['listen-host'], config, async (path) => {
    if (path === '/metrics') return [200, await health.metrics(), 'text/plain; version=0.0.4; charset=utf-8'];
    if (path === '/healthz') return [200, 'ok\n'];
    if (path !== '/readyz') return NOT_FOUND;
    const problems = health.problems();
    return problems.length > 0 ? [503, `not ready: ${problems.join('; ')}\n`] : [200, 'ready\n'];
  });
}

export function serveHttpChallenges(config: Config, challenges: Challenges): Promise<() => void> {
  return serve(config.acme['http-port'], config['listen-host'], config, async (path) => {
    const token = /^\/\.well-known\/acme-challenge\/([\w-]{1,256})$/.exec(path)?.[1];
    const answer = token && (await challenges.find(`http-01:${token}`));
    return answer ? [200, answer] : NOT_FOUND;
  });
}
