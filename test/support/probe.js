/** Looks inside a gate's processes: what they hold once garbage is collected, and which scripts they have compiled. */
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './cli.js';
import { eventually } from './gate.js';

const preload = (folder, listScripts) => `
  import { writeFileSync } from 'node:fs';
  import { Session } from 'node:inspector/promises';
  import { setTimeout as sleep } from 'node:timers/promises';
  process.on('SIGUSR2', async () => {
    const scripts = [];
    const session = new Session().on('Debugger.scriptParsed', ({ params }) => scripts.push(params.url));
    session.connect();
    // As under memory pressure: V8 also gives back the empty pages that it would keep for the next burst.
    for (let pass = 0; pass < 2; pass++) await Promise.all([session.post('HeapProfiler.collectGarbage'), sleep(100)]);
    const { heapUsed, external, rss } = process.memoryUsage();
    if (${listScripts}) await session.post('Debugger.enable');
    session.disconnect();
    writeFileSync(${JSON.stringify(folder)} + '/' + process.pid, JSON.stringify({ live: heapUsed + external, resident: rss, scripts }));
  });`;

/** Start the gate with `nodeArgs`, which its workers inherit. Listing scripts adds to the memory of later readings. */
export function createProbe({ listScripts = false } = {}) {
  const folder = scratch();
  return {
    nodeArgs: ['--import', `data:text/javascript,${encodeURIComponent(preload(folder, listScripts))}`],
    async read(pid) {
      const file = join(folder, String(pid));
      const parse = () => JSON.parse(readFileSync(file, 'utf8'));
      rmSync(file, { force: true });
      process.kill(pid, 'SIGUSR2');
      await eventually(parse).toBeDefined();
      return parse();
    },
  };
}
