import { compile } from '../scripts/compile.js';

export const { createSigner, issueKey, selfSigned, GPU_VERDICTS, verify } = await import(
  await compile('bench/source.js')
);
