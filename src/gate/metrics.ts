/** Prometheus metrics. Every label comes from a fixed list: nothing that a client sends becomes one. */
import { AggregatorRegistry, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Connection } from './http/connection.ts';
import type { Exchange, Outcome } from './http/exchange.ts';
import { REFUSALS } from './http/refusals.ts';

const OUTCOMES: Outcome[] = ['proxied', 'answered', 'cancelled', 'broken', ...REFUSALS];
const SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600, 1800];

/** One value. A name that ends in `_total` is a counter; a reading of `undefined` is left out. */
export type Reading = [name: string, help: string, read: () => number | undefined];

export function readAll(readings: Reading[]): Promise<object[]> {
  const registry = new Registry();
  for (const [name, help, read] of readings) {
    const value = read();
    if (value !== undefined)
      new (name.endsWith('_total') ? Counter : Gauge)({ name, help, registers: [registry] }).inc(value);
  }
  return registry.getMetricsAsJSON();
}

/** Summed over the gate's processes. */
export const PROCESS: Reading[] = [
  ['process_resident_memory_bytes', 'Resident memory.', () => process.memoryUsage.rss()],
  [
    'process_cpu_seconds_total',
    'User and system CPU time.',
    () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6,
  ],
];

export function sum(parts: object[][]): Promise<object[]> {
  return AggregatorRegistry.aggregate(parts).getMetricsAsJSON();
}

/** The sum of several processes' metrics, in the text format. */
export function render(parts: object[][]): Promise<string> {
  return AggregatorRegistry.aggregate(parts).metrics();
}

export interface Meter {
  forwarding(exchange: Exchange): void;
  finished(exchange: Exchange): void;
  read(): Promise<object[]>;
}

/** A front's metrics. Counts are plain numbers until a scrape. */
export function createMeter(connections: Set<Connection>): Meter {
  const registry = new Registry();
  const registers = [registry];
  const histogram = (name: string, help: string): Histogram =>
    new Histogram({ name, help, buckets: SECONDS, registers });
  const duration = histogram('teegate_request_duration_seconds', 'From a forwarded request to the end of its reply.');
  const firstByte = histogram('teegate_time_to_first_byte_seconds', "From a forwarded request to its reply's head.");
  const requests = new Counter({
    name: 'teegate_requests_total',
    help: 'Finished requests.',
    labelNames: ['outcome'],
    registers,
  });
  const counts = new Map(OUTCOMES.map((outcome) => [outcome, { count: 0 }]));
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
      exchange.forwarded = true;
      open++;
    },
    finished({ outcome, forwarded, own, startedAt, repliedAt }) {
      (counts.get(outcome) as { count: number }).count++;
      if (!own) forUpstream++;
      if (!forwarded) return;
      open--;
      duration.observe((performance.now() - startedAt) / 1000);
      if (repliedAt > 0) firstByte.observe((repliedAt - startedAt) / 1000);
    },
    async read() {
      requests.reset();
      for (const [outcome, { count }] of counts) requests.inc({ outcome }, count);
      return [...(await registry.getMetricsAsJSON()), ...(await readAll(readings))];
    },
  };
}
