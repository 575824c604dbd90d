/** What the benchmarks take from the source that the package does not export. `compiled.js` makes it importable. */
export { createSigner, issueKey } from '../src/access/signer.ts';
export { selfSigned } from '../src/certs/self-signed.ts';
export { GPU_VERDICTS } from '../src/verify/binding/gpus.ts';
export { verify } from '../src/verify/index.ts';
