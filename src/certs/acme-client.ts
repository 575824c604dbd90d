/**
 * acme-client's own transport has no deadline and sleeps through any `Retry-After`, so it is given ours. The place where
 * a client keeps its transport is not documented, and all use of it stands in this file.
 */

import type acme from 'acme-client';
import { within } from '../util/deadline.ts';
import { unknownRelease } from '../util/errors.ts';
import { generateKey } from './identity.ts';
import { loadX509 } from './x509.ts';

/** `data` is parsed if it is JSON. */
export type AcmeTransport = (
  url: string,
  method: string,
  options?: { data?: unknown },
) => Promise<{ status: number; headers: Record<string, string>; data: unknown }>;

export interface AcmeDirectory {
  renewalInfo?: string;
  meta?: { profiles?: object };
}

export interface AcmeClient {
  client: acme.Client;
  directory(): Promise<AcmeDirectory>;
}

const UNKNOWN_RELEASE = unknownRelease('acme-client', 'a transport');

/** Node never tries a failed import again, so a gate calls this as it starts, though its first order may be months away. */
export async function loadAcme(): Promise<typeof acme> {
  // acme-client brings an older `@peculiar/x509`. Unbundled, the two share a registry of algorithms, and only the one
  // that loads first can sign. So ours does, and acme-client's is never used.
  await loadX509();
  return (await import('acme-client')).default;
}

export async function createAcmeClient(options: acme.ClientOptions, transport: AcmeTransport): Promise<AcmeClient> {
  const client = new (await loadAcme()).Client(options);
  const http = Reflect.get(client, 'http');
  if (typeof http?.request !== 'function' || typeof http.getDirectory !== 'function') throw new Error(UNKNOWN_RELEASE);
  http.request = transport;
  return { client, directory: () => http.getDirectory() };
}

/** Throws unless a client's requests reach the transport that it is given. The URL can reach no network. */
export async function checkAcmeClient(): Promise<void> {
  const [directoryUrl, termsOfService] = ['teegate:directory', 'teegate:terms'];
  const { client } = await createAcmeClient({ directoryUrl, accountKey: generateKey().pem }, async (url, method) => {
    const data = url === directoryUrl && method === 'get' ? { meta: { termsOfService } } : undefined;
    return { status: 200, headers: {}, data };
  });
  const answer = await within(2000, client.getTermsOfServiceUrl()).catch(() => undefined);
  if (answer !== termsOfService) throw new Error(UNKNOWN_RELEASE);
}
