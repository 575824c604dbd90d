/**
 * Finds a replica for a browser's request. Each replica has a key of its own, and `fetch` cannot choose a connection, so
 * any message may reach any of them.
 */
import { unlessAborted } from '../util/deadline.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import type { WrongKey } from './replies.ts';
import { isCurrent } from './requirements.ts';
import { isRefusedAsCopy } from './sealed.ts';

/** A server that has been verified. */
export interface Server {
  /** Its HPKE key, in hex. */
  key: string;
  /** How far a teegate's clock is ahead of ours. Absent for one of Tinfoil's servers. */
  clockLeadMs?: number;
}

/** A server whose evidence was refused, with the key that it claims. */
export interface Refused {
  key: string;
  error: VerificationError;
}

/** Asks for evidence once. It resolves to nothing if a replica that holds one of the avoided keys has answered. */
type Attest = (avoid: string[]) => Promise<Server | Refused | undefined>;
type Send = (server: Server, avoid: string[]) => Promise<Response | WrongKey>;

export interface Pool {
  deliver(send: Send, signal: AbortSignal): Promise<Response>;
}

/**
 * A relay can claim that a request which has run reached the wrong replica, and each further key lets one more replica
 * run it. With one key, an upgrade would lose requests; the third is for a replica that leaves during the search.
 */
const MAX_KEYS = 3;
/** If each goes to one of four replicas at random, one request in 100 million misses every time. */
const MAX_SENDS = 64;
/** The search for a replica that passes goes on longer as the pool proves larger. */
const ASKS_PER_REFUSED = 12;
const MAX_ASKS = 48;
const MAX_REMEMBERED = 64;

/** If no replica passes, the first refusal is the one to report, whatever has gone wrong since. */
async function search(attest: Attest): Promise<Server> {
  const refused = new Map<string, VerificationError>();
  const first = (): VerificationError | undefined => refused.values().next().value;
  for (let asks = 0; asks < Math.min(ASKS_PER_REFUSED * (refused.size || 1), MAX_ASKS); asks++) {
    const answer = await attest([...refused.keys()]).catch((error: unknown) => {
      throw error instanceof VerificationError ? (first() ?? error) : error;
    });
    if (answer && !('error' in answer)) return answer;
    if (answer) refused.set(answer.key, answer.error);
  }
  throw first();
}

export function createPool(origin: string, attest: Attest, lifetimeMs: number): Pool {
  const proofs = new Map<string, { since: number; server: Server }>();
  let searching: Promise<Server> | undefined;
  /** The key that the browser's connection last led to. */
  let latest = '';

  async function prove(): Promise<Server> {
    const since = Date.now();
    const server = await search(attest);
    latest = server.key;
    proofs.delete(latest);
    proofs.set(latest, { since, server });
    if (proofs.size > MAX_REMEMBERED) proofs.delete(proofs.keys().next().value as string);
    return server;
  }

  /** The server that has proven this key, or else whichever passes next. */
  async function serverFor(key: string): Promise<Server> {
    const known = proofs.get(key);
    if (known && isCurrent(known.since, lifetimeMs)) return known.server;
    // workerd abandons a search when the request that began it ends, so whoever had joined it must begin another.
    const joined = searching;
    const found =
      joined &&
      (await joined.catch((error: unknown) => {
        if (error instanceof VerificationError) throw error;
        if (searching === joined) searching = undefined;
      }));
    if (found) return found;
    searching ??= prove().finally(() => {
      searching = undefined;
    });
    return searching;
  }

  function accept(response: Response, { key }: Server): Response {
    latest = key;
    if (!isRefusedAsCopy(response)) return response;
    proofs.delete(key);
    // A relay can hand back the refusal of its own copy, so this must not pass for a request that never ran.
    return fail('binding-mismatch', 'the gate refused a repeated or outdated request, which may have run once');
  }

  async function deliver(send: Send, signal: AbortSignal): Promise<Response> {
    signal.throwIfAborted();
    let server = await unlessAborted(serverFor(latest), signal);
    const used = new Map([[server.key, server]]);
    const met = new Set<string>();
    let avoid: string[] = [];
    for (let sends = 0; sends < MAX_SENDS; sends++) {
      const reply = await unlessAborted(send(server, avoid), signal);
      if (!('holder' in reply)) return accept(reply, server);
      // Where each message goes to the next replica, following them would never catch up. So the key is kept until
      // one replica has answered twice, which shows that the connection stays with it or that ours has gone.
      const { holder } = reply;
      if (!met.has(holder)) {
        met.add(holder);
        continue;
      }
      met.clear();
      server = used.get(holder) ?? (used.size < MAX_KEYS ? await unlessAborted(serverFor(holder), signal) : server);
      used.set(server.key, server);
      avoid = holder && holder !== server.key ? [holder] : [];
    }
    return fail('binding-mismatch', `${origin} does not hold the key that it attests, in ${MAX_SENDS} tries`);
  }

  return { deliver };
}
