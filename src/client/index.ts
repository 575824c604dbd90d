/** `teegate/client` in Node. */
export { VerificationError } from '../verify/errors.ts';
export type { Policy, Receipt, SavedReceipt, VerifyResult } from '../verify/types.ts';
export type { AttestedOptions } from './connector.ts';
export { attestedFetch } from './fetch.ts';
export { type ServerOptions, verifyServer } from './live.ts';
export type { AttestedFetch } from './requirements.ts';
