/** Prometheus metrics. Every label comes from a fixed list: nothing that a client sends becomes one. */
import { AggregatorRegistry, Counter, Gauge, Histogram, type Metric } from 'prom-client';

export type { Metric };

/** A metric's values as plain data, which a worker can send to the primary. */
export type Snapshot = Awaited<ReturnType<Metric['get']>>;

/** One value. A name that ends in `_total` is a counter; a reading of `undefined` is left out. */
export type Reading = [name: string, help: string, read: () => number | undefined];

/** Summed over the gate's processes. */
export const PROCESS: Reading[] = [
  ['process_resident_memory_bytes', 'Resident memory.', () => process.memoryUsage.rss()],
  [
    'process_cpu_seconds_total',
    'User and system CPU time.',
    () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6,
  ],
];

// None joins prom-client's global registry, because one program may start several gates.
export function counter(name: string, help: string, labelNames: string[] = []): Counter {
  return new Counter({ name, help, labelNames, registers: [] });
}

export function histogram(name: string, help: string, buckets: number[], labelNames: string[] = []): Histogram {
  return new Histogram({ name, help, buckets, labelNames, registers: [] });
}

export function readAll(readings: Reading[]): Metric[] {
  return readings.flatMap(([name, help, read]) => {
    const value = read();
    if (value === undefined) return [];
    const metric = name.endsWith('_total') ? counter(name, help) : new Gauge({ name, help, registers: [] });
    metric.inc(value);
    return [metric];
  });
}

export const snapshotOf = (metrics: Metric[]): Promise<Snapshot[]> => Promise.all(metrics.map((each) => each.get()));

/** Adds up the metrics of several processes. */
export const sum = (parts: Snapshot[][]): Promise<Snapshot[]> => AggregatorRegistry.aggregate(parts).getMetricsAsJSON();

/** The sum, in Prometheus's text format. */
export const render = (parts: Snapshot[][]): Promise<string> => AggregatorRegistry.aggregate(parts).metrics();
