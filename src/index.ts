export { type AttestOptions, attest } from './attest/attest.ts';
export { detect } from './attest/detect.ts';
