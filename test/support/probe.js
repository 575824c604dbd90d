/** Looks inside a gate's processes: what they hold once garbage is collected, and which scripts they have compiled. */
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './cli.js';
import { eventually } from './gate.js';

const preload = (folder) => `
  import { writeFileSync } from 'node:fs';
  import { Session } from 'node:inspector';
  process.on('SIGUSR2', async () => {
    // Sockets and buffers are freed a turn after the collection that finds them dead.
    for (let pass = 0; pass < 3; pass++) await new Promise((resolve) => setTimeout(resolve, 50, gc()));
    const { heapUsed, external } = process.memoryUsage();
    const scripts = [];
    const session = new Session().on('Debugger.scriptParsed', ({ params }) => scripts.push(params.url));
    session.connect();
    session.post('Debugger.enable');
    session.disconnect();
    writeFileSync(${JSON.stringify(folder)} + '/' + process.pid, JSON.stringify({ liveBytes: heapUsed + external, scripts }));
  });`;

/** Start the gate with `nodeArgs`, which its workers inherit. */
export function createProbe() {
  const folder = scratch();
  return {
    nodeArgs: ['--expose-gc', '--import', `data:text/javascript,${encodeURIComponent(preload(folder))}`],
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
