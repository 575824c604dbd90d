/** Chooses where the gate's certificates come from. */

import { acmeSource, LETS_ENCRYPT, LETS_ENCRYPT_STAGING } from '../../certs/acme.ts';
import { loadAcme } from '../../certs/acme-client.ts';
import type { Challenges } from '../../certs/challenges.ts';
import type { IdentityFiles } from '../../certs/files.ts';
import { optionalAuthorities } from '../../certs/files.ts';
import { fileSource, type IdentitySource, selfSignedSource } from '../../certs/source.ts';
import { loadX509 } from '../../certs/x509.ts';
import type { Config } from '../../config/schema.ts';
import type { Log } from '../../util/log.ts';
import { certificateId } from './certificate-id.ts';

export function publicFiles({ tls: { cert, key, 'require-web-pki': webPki } }: Config): IdentityFiles | undefined {
  return cert && key ? { cert, key, webPki } : undefined;
}

export function privateFiles({ mtls: { cert, key, ca } }: Config): IdentityFiles | undefined {
  return cert && key ? { cert, key, ca } : undefined;
}

function signsItself(config: Config): boolean {
  return !publicFiles(config) && !config['behind-envoy'] && config.domain.length === 0;
}

/** Lets the certificate library load while the device opens. If it fails, `publicSource` says so. */
export function preloadIdentity(config: Config): void {
  if (signsItself(config)) loadX509().catch(() => {});
}

/** Behind Envoy there need be no public certificate. */
export async function publicSource(
  config: Config,
  challenges: Challenges,
  log: Log,
): Promise<IdentitySource | undefined> {
  const files = publicFiles(config);
  if (files) return fileSource(files, log);
  if (config['behind-envoy']) return undefined;
  if (signsItself(config)) return selfSignedSource(config.tls['self-signed-lifetime'], log);

  await loadAcme();
  const { acme } = config;
  const { 'eab-key-id': kid, 'eab-hmac-key': hmacKey } = acme;
  const options = {
    directory: acme.directory ?? (config['staging-ca'] ? LETS_ENCRYPT_STAGING : LETS_ENCRYPT),
    names: [...new Set(config.domain)],
    email: config.email,
    accountKey: acme['account-key'],
    ca: await optionalAuthorities(acme['ca-file']),
    profile: acme.profile,
    challenge: acme.challenge,
    challenges,
    certificateId,
    dnsHook: acme['dns-hook'],
    externalAccountBinding: kid && hmacKey ? { kid, hmacKey } : undefined,
    timeoutMs: acme.timeout,
    retryMs: acme['retry-delay'],
    cacheDir: config['cache-dir'],
    allowProxy: config['allow-outbound-proxy'],
  };
  return acmeSource(options, log);
}

export async function privateSource(config: Config, log: Log): Promise<IdentitySource | undefined> {
  const files = privateFiles(config);
  return files && fileSource(files, log);
}
