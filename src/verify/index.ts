/** `teegate/verify`: pure verification, for Node and browsers. */
export { type HclReport, parseHclReport } from './azure/hcl.ts';
export { type ErrorCode, type Fault, VerificationError } from './errors.ts';
export { type Inspection, inspect } from './inspect.ts';
export { type PckExtension, parsePckExtension } from './intel/pck.ts';
export { parseQuote, type Quote } from './intel/quote.ts';
export { type NitroDocument, parseNitroDocument } from './nitro/document.ts';
export { parsePolicy } from './policy/parse.ts';
export { parseSnpReport, type SnpReport } from './snp/report.ts';
export type * from './types.ts';
export { verify } from './verify.ts';
