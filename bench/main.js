/** `npm run bench` runs every part; `npm run bench -- requests streams` runs those named. */
import { cpus } from 'node:os';

const PARTS = [
  'requests',
  'inference',
  'stalls',
  'transfer',
  'connections',
  'startup',
  'attestation',
  'verify',
  'gpus',
  'client',
  'keys',
  'measure',
];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS;

if (!chosen.every((name) => PARTS.includes(name)) || cpus().length < 2) {
  console.error(`The benchmark needs two cores. Its parts are: ${PARTS.join(', ')}.`);
  process.exit(2);
}
console.log(`Node ${process.versions.node} on ${cpus().length} cores of ${cpus()[0].model}`);
for (const name of chosen) await (await import(`./${name}.js`)).run();
