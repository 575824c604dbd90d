/** Reads a request as the gate would, without a socket. */
import { createSalter } from '../../src/inference/request/isolation.ts';
import { modelOf, parseBody, readRequest } from '../../src/inference/request/read.ts';
import { SERVERS } from '../../src/inference/servers/index.ts';
import { routeOf } from '../../src/inference/servers/routes.ts';

const USUAL = { isStrict: false, sharesCache: false, salter: createSalter(Buffer.alloc(32)), scope: 'a' };
export const STRICT = { ...USUAL, isStrict: true };
export const apiAt = (path, server = 'other') => routeOf(SERVERS.get(server), path).api;

/** Does all of a piece of work at once. */
export function finish(work) {
  for (;;) {
    const { done, value } = work.next();
    if (done) return value;
  }
}

export function treat(path, pieces, type, { server = 'other', ...treatment }) {
  const api = apiAt(path, server);
  const fields = finish(parseBody(api, pieces, type));
  const all = { server: SERVERS.get(server), extraMembers: [], counts: false, ...treatment };
  return { model: modelOf(api, fields), ...finish(readRequest(api, fields, Buffer.concat(pieces).length, all)) };
}
