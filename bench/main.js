/** `npm run bench` runs the main parts; `npm run bench -- requests keys` runs those named. */
import { cpus } from 'node:os';

const MAIN = ['inference', 'receipts', 'requests', 'stalls', 'client', 'startup', 'verify'];
const PARTS = [...MAIN, 'transfer', 'connections', 'attestation', 'gpus', 'keys', 'measure'];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : MAIN;

if (!chosen.every((name) => PARTS.includes(name)) || cpus().length < 2) {
  console.error(`The benchmark needs two cores. Its parts are: ${PARTS.join(', ')}.`);
  process.exit(2);
}
console.log(`Node ${process.versions.node} on ${cpus().length} cores of ${cpus()[0].model}`);
for (const name of chosen) await (await import(`./${name}.js`)).run();
