/** Certificates from an ACME authority, kept in `cache-dir` and renewed when due. */
import type { Log } from '../util/log.ts';
import type { OrderOptions } from './acme-order.ts';
import { accountSlot, certificateSlot } from './cache.ts';
import { generateKey, type Identity } from './identity.ts';
import { type IdentitySource, renewing } from './source.ts';

export const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
export const LETS_ENCRYPT_STAGING = 'https://acme-staging-v02.api.letsencrypt.org/directory';

export interface AcmeOptions extends OrderOptions {
  cacheDir?: string;
  retryMs: number;
}

export async function acmeSource(options: AcmeOptions, log: Log): Promise<IdentitySource> {
  const { cacheDir, directory, names } = options;
  const account = accountSlot(cacheDir, directory, log);
  const certificate = certificateSlot(cacheDir, directory, names, log);
  // One account for the life of the process: authorities ration new ones.
  let accountKey = await account.read();

  async function obtain(signal: AbortSignal): Promise<Identity> {
    if (!accountKey) {
      accountKey = generateKey().pem;
      await account.write(accountKey);
    }
    const { orderCertificate } = await import('./acme-order.ts');
    const identity = await orderCertificate(accountKey, options, signal, log);
    return { ...identity, stored: await certificate.write(identity) };
  }

  const cached = await certificate.read();
  return renewing(cached && cached.notAfter > Date.now() ? cached : undefined, obtain, options.retryMs, log);
}
