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
/** A server may sit below a prefix. Shorter paths, such as `/messages`, could be any web application's. */
const BELOW_PREFIX = /\/(v1\/[a-z_]+(\/[a-z_]+)?|chat\/completions|api\/(chat|generate))$/;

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

function find(server: Server, plain: string): Route | undefined {
  const { exact, patterns } = TABLES.get(server) as Table;
  return exact.get(plain) ?? patterns.find(([pattern]) => pattern.test(plain))?.[1];
}

export function routeOf(server: Server, path: string): Route {
  const exact = TABLES.get(server)?.exact.get(path);
  if (exact) return exact;
  const plain = plainPath(path);
  const own = find(server, plain);
  if (own) return own;
  const suffix = BELOW_PREFIX.exec(plain)?.[0];
  const below = suffix === undefined ? undefined : find(OTHER, suffix);
  const like = find(OTHER, plain) ?? (below?.api.path ? below : undefined) ?? UNLISTED;
  return server === OTHER ? like : { api: like.api, open: 'none' };
}

/** `target` is the path with its query. */
export function isOpen(server: Server, { open }: Route, method: string, target: string): boolean {
  if (open !== 'reading') return open === 'all';
  const query = target.indexOf('?');
  if (query !== -1 && server.closedQuery && new URLSearchParams(target.slice(query)).has(server.closedQuery))
    return false;
  return method === 'GET' || method === 'HEAD' || method === 'OPTIONS';
}
