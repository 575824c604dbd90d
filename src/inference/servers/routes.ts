/** What a path is on a server: which API, and whether it is open without an exact entry in `paths`. */
import { PAGE, STORED, UNKNOWN } from '../apis/others.ts';
import type { Api } from '../apis/types.ts';
import { OTHER, SERVERS } from './index.ts';
import type { Server } from './types.ts';

export interface Route {
  api: Api;
  /** To which methods it is open. */
  open: 'all' | 'reading' | 'none';
}

interface Table {
  exact: Map<string, Route>;
  /** Administration stands first. */
  patterns: [RegExp, Route][];
}

const PLAIN = /^(\/[a-z\d_.-]+)+$/;
const UNLISTED: Route = { api: UNKNOWN, open: 'all' };
/** A server may sit below a prefix. Other routes, such as `/messages`, could there be any web application's. */
const DISTINCT = /^\/(v\d|chat|api)\/./;
/** No route has more steps. */
const MAX_STEPS = 6;

function tableOf(server: Server): Table {
  const closed = server.administration.map((path): [string, Route] => [
    path,
    { api: server.routes[path] ?? UNKNOWN, open: 'none' },
  ]);
  const open = Object.entries(server.routes)
    .filter(([path]) => !server.administration.includes(path))
    .map(([path, api]): [string, Route] => {
      const informs = (api === PAGE || api === STORED) && server !== OTHER;
      return [path, { api, open: informs ? 'reading' : 'all' }];
    });
  const rows = [...closed, ...open];
  const pattern = (path: string): RegExp => new RegExp(`^${path.replaceAll('*', '.+')}$`, 's');
  return {
    exact: new Map(rows.filter(([path]) => !path.includes('*'))),
    patterns: rows.filter(([path]) => path.includes('*')).map(([path, route]) => [pattern(path), route]),
  };
}

const TABLES = new Map([...SERVERS.values()].map((server) => [server, tableOf(server)]));

/** The path as the most lenient server would read it. `path` has passed the gate's check for ambiguity. */
function plainPath(path: string): string {
  if (PLAIN.test(path)) return path;
  let decoded = path;
  for (let before = ''; decoded !== before; ) {
    before = decoded;
    decoded = decoded.replace(/(%[0-9a-f]{2})+/gi, decodeURIComponent).normalize('NFKC');
  }
  const steps = decoded
    .replace(/[?#].*/s, '')
    .toLowerCase()
    .split('/');
  return `/${steps
    .map((step) => step.replace(/;.*/s, '').trim())
    .filter(Boolean)
    .join('/')}`;
}

/** A page has no use for a body. Some servers run a model on such a path, as at `POST /` or `/v1/models/x:predict`. */
function unlessPage(route: Route | undefined, hasBody: boolean): Route | undefined {
  return hasBody && route?.open !== 'none' && (route?.api === PAGE || route?.api === STORED) ? undefined : route;
}

function find(server: Server, plain: string, hasBody: boolean): Route | undefined {
  const { exact, patterns } = TABLES.get(server) as Table;
  return unlessPage(exact.get(plain) ?? patterns.find(([pattern]) => pattern.test(plain))?.[1], hasBody);
}

function findBelowPrefix(plain: string, hasBody: boolean): Route | undefined {
  for (const steps = plain.split('/').slice(2).slice(-MAX_STEPS); steps.length > 0; steps.shift()) {
    const suffix = `/${steps.join('/')}`;
    const route = find(OTHER, suffix, hasBody);
    if (route && (route.open === 'none' || DISTINCT.test(suffix))) return route;
  }
  return undefined;
}

export function routeOf(server: Server, path: string, hasBody = false): Route {
  const exact = unlessPage(TABLES.get(server)?.exact.get(path), hasBody);
  if (exact) return exact;
  const plain = plainPath(path);
  const own = find(server, plain, hasBody);
  if (own) return own;
  if (server === OTHER) return findBelowPrefix(plain, hasBody) ?? UNLISTED;
  return { api: routeOf(OTHER, path, hasBody).api, open: 'none' };
}

/** `isListed` says that the config names this very path, which opens any route. */
export function isOpen(
  { closedQuery }: Server,
  { open }: Route,
  request: { method: string; query: Pick<URLSearchParams, 'has'> },
  isListed: boolean,
): boolean {
  if (open !== 'reading') return isListed || open === 'all';
  if (closedQuery && request.query.has(closedQuery)) return false;
  return isListed || ['GET', 'HEAD', 'OPTIONS'].includes(request.method);
}
