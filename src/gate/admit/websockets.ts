/** A WebSocket carries new prompts for as long as it is open, so it stays open only while the gate would admit it. */
import type { Decision, Denial } from '../../access/caller.ts';
import { credentialOf } from '../../access/key-headers.ts';
import { pathOf } from '../../access/paths.ts';
import type { Connection } from '../../http/accept/connection.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import type { State } from '../core/state.ts';
import type { Rules } from './rules.ts';

const INTERVAL_MS = 1000;
/** These say nothing of the key. One lost answer must not close every WebSocket, nor an outage keep a revoked key's. */
const UNDECIDED: Denial['denied'][] = ['unavailable', 'throttled'];
const MAX_UNDECIDED_MS = 60_000;

export interface WebSocketWatch {
  /** Checks them all now. */
  review(): void;
  close(): void;
}

export function watchWebSockets(
  connections: Set<Connection>,
  current: () => { rules: Rules; state: State },
): WebSocketWatch {
  const undecidedSince = new WeakMap<Exchange, number>();

  function isKept(exchange: Exchange, path: string, decision: Decision): boolean {
    if ('id' in decision) {
      undecidedSince.delete(exchange);
      return !decision.paths || decision.paths.match(path) !== undefined;
    }
    const since = undecidedSince.get(exchange) ?? performance.now();
    undecidedSince.set(exchange, since);
    return UNDECIDED.includes(decision.denied) && performance.now() - since < MAX_UNDECIDED_MS;
  }

  async function isAdmitted(exchange: Exchange): Promise<boolean> {
    const { rules, state } = current();
    const path = pathOf(exchange.target) as string;
    if (state.halted.length > 0) return false;
    if (rules.publicPaths.match(path) !== undefined) return true;
    if (rules.paths.match(path) === undefined) return false;
    if (!rules.credentials) return true;
    return isKept(exchange, path, await rules.credentials.decide(credentialOf(exchange.headers), path));
  }

  function review(): void {
    for (const { exchanges } of connections) {
      // An upgrade is alone on its connection.
      const [exchange] = exchanges;
      if (exchange?.status === 101) void isAdmitted(exchange).then((admitted) => admitted || exchange.break());
    }
  }

  const timer = setInterval(review, INTERVAL_MS).unref();
  return { review, close: () => clearInterval(timer) };
}
