/** Certificates from an ACME authority, kept in `cache-dir` and renewed when due. */
import type { Log } from '../util/log.ts';
import { checkAcmeClient } from './acme-client.ts';
import { type AcmeAccount, type OrderOptions, orderCertificate } from './acme-order.ts';
import { accountSlot, certificateSlot } from './cache.ts';
import { generateKey, type Identity } from './identity.ts';
import { followAdvice, type RenewalOptions } from './renewal-info.ts';
import { type IdentitySource, renewing } from './source.ts';

export const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
export const LETS_ENCRYPT_STAGING = 'https://acme-staging-v02.api.letsencrypt.org/directory';

export interface AcmeOptions extends OrderOptions, RenewalOptions {
  cacheDir?: string;
  /** In PEM. It is never written to `cacheDir`. */
  accountKey?: string;
}

export async function acmeSource(options: AcmeOptions, log: Log): Promise<IdentitySource> {
  // Even with a cached certificate: a fault must show now, and not when the renewal is due.
  await checkAcmeClient();
  const { cacheDir, directory, names, profile, retryMs } = options;
  const accountKey = accountSlot(cacheDir, directory, log);
  const certificate = certificateSlot(cacheDir, directory, names, log, profile);
  // One account for the life of the process: authorities ration new ones.
  const key = options.accountKey ?? (await accountKey.read());
  let account: AcmeAccount | undefined = key ? { key } : undefined;

  async function obtain(signal: AbortSignal, previous?: Identity): Promise<Identity> {
    if (!account) {
      account = { key: generateKey().pem };
      await accountKey.write(account.key);
    }
    const replaces = previous && options.certificateId(previous.cert);
    const identity = await orderCertificate(account, { ...options, replaces }, signal, log);
    return { ...identity, stored: await certificate.write(identity) };
  }

  const cached = await certificate.read();
  const initial = cached && cached.notAfter > Date.now() ? cached : undefined;
  return renewing(initial, obtain, retryMs, log, followAdvice(options, log));
}
