/** The plain-HTTP ports: metrics and health, and the one for HTTP-01 challenges. */
import { createServer } from 'node:http';
import type { Challenges } from '../certs/challenges.ts';
import { listen } from './http/listen.ts';

type Page = [status: number, body: string, type?: string];

const NOT_FOUND: Page = [404, 'not found\n'];

/** Resolves to a function that closes the port. */
async function serve(
  port: number,
  host: string | undefined,
  answer: (path: string) => Promise<Page>,
): Promise<() => void> {
  const timeouts = { headersTimeout: 5000, requestTimeout: 5000, connectionsCheckingInterval: 1000 };
  const server = createServer(timeouts, async (request, response) => {
    const reads = request.method === 'GET' || request.method === 'HEAD';
    const [path = ''] = (request.url ?? '').split('?', 1);
    const [status, body, type = 'text/plain'] = reads
      ? await answer(path).catch((): Page => [500, 'internal error\n'])
      : NOT_FOUND;
    response.writeHead(status, { 'content-type': type, 'cache-control': 'no-store' }).end(body);
  });
  server.maxConnections = 1024;
  await listen(server, port, host);
  return () => server.close().closeAllConnections();
}

export interface Health {
  /** Why the gate should get no traffic; empty when it is ready. */
  problems(): string[];
  metrics(): Promise<string>;
}

export function serveOperations(port: number, host: string | undefined, health: Health): Promise<() => void> {
  return serve(port, host, async (path) => {
    if (path === '/metrics') return [200, await health.metrics(), 'text/plain; version=0.0.4; charset=utf-8'];
    if (path === '/healthz') return [200, 'ok\n'];
    if (path !== '/readyz') return NOT_FOUND;
    const problems = health.problems();
    return problems.length > 0 ? [503, `not ready: ${problems.join('; ')}\n`] : [200, 'ready\n'];
  });
}

export function serveHttpChallenges(
  port: number,
  host: string | undefined,
  challenges: Challenges,
): Promise<() => void> {
  return serve(port, host, async (path) => {
    const token = /^\/\.well-known\/acme-challenge\/([\w-]{1,256})$/.exec(path)?.[1];
    const answer = token && (await challenges.find(`http-01:${token}`));
    return answer ? [200, answer] : NOT_FOUND;
  });
}
