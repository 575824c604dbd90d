/** Which certificate authorities a connection trusts. */
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';

const contexts = new LRUCache<string, SecureContext>({ max: 16, memoMethod: (ca) => createSecureContext({ ca }) });

/** Node's own, as PEM. Its default adds what `NODE_EXTRA_CA_CERTS` and its kin name, which no evidence shows. */
export const builtInAuthorities = (): string => rootCertificates.join('\n');

/** Kept, since Node would parse `ca` for each connection, and the built-in authorities take 50 ms. */
export const contextTrusting = (ca: string): SecureContext => contexts.memo(ca);
