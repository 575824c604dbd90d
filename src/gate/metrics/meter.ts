/** What a front counts of its requests and connections. */

import type { Connection } from '../../http/accept/connection.ts';
import type { Exchange, Outcome } from '../../http/accept/exchange.ts';
import { REFUSALS } from '../../protocol/refusals.ts';
import { counter, histogram, PROCESS, type Reading, readAll, type Snapshot, snapshotOf } from './metric.ts';

const SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600, 1800];
const OUTCOMES: Outcome[] = ['proxied', 'answered', 'cancelled', 'broken', ...REFUSALS];

export interface Meter {
  /** Call it once, as a request goes to the upstream. */
  forwarding(exchange: Exchange): void;
  /** `isOwn` says that the request was for one of the gate's own routes. */
  finished(exchange: Exchange, isOwn: boolean): void;
  read(): Promise<Snapshot[]>;
}

export function createMeter(connections: Set<Connection>): Meter {
  const duration = histogram(
    'teegate_request_duration_seconds',
    'From a forwarded request to the end of its reply.',
    SECONDS,
  );
  const firstByte = histogram(
    'teegate_time_to_first_byte_seconds',
    "From a forwarded request to its reply's head.",
    SECONDS,
  );
  const requests = counter('teegate_requests_total', 'Finished requests.', ['outcome']);
  for (const outcome of OUTCOMES) requests.inc({ outcome }, 0);
  let open = 0;
  let forUpstream = 0;

  const readings: Reading[] = [
    [
      'sev_shim_proxy_requests_total',
      "Requests other than for the gate's own endpoints, refused ones included.",
      () => forUpstream,
    ],
    ['teegate_open_streams', 'Forwarded requests and WebSockets that are open.', () => open],
    ['teegate_open_connections', 'Client connections that are open.', () => connections.size],
    ...PROCESS,
  ];
  return {
    forwarding(exchange) {
      open++;
      exchange.onClose(() => {
        const { startedAt, repliedAt } = exchange;
        open--;
        duration.observe((performance.now() - startedAt) / 1000);
        if (repliedAt > 0) firstByte.observe((repliedAt - startedAt) / 1000);
      });
    },
    finished({ outcome }, isOwn) {
      requests.inc({ outcome });
      if (!isOwn) forUpstream++;
    },
    read: () => snapshotOf([requests, duration, firstByte, ...readAll(readings)]),
  };
}
