/** The flags that say how to reach a live server, and how much it must prove. */

import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { Command } from 'commander';
import type { ServerOptions } from '../../client/live.ts';
import { readPemFile } from '../../disk/read.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { parseDuration } from '../../util/units.ts';
import { once } from './parsers.ts';

export interface ServerFlags {
  clientCert?: string;
  clientKey?: string;
  ca?: string;
  requireWebPki?: boolean;
  fallback?: boolean;
  timeout?: string;
}

const MAX_TIMEOUT_MS = 3_600_000;

export function addServerFlags(command: Command): Command {
  return command
    .option('--fallback', 'also send to a server whose evidence ignores the nonce, as sev-shim does')
    .option('--no-fallback', 'accept only evidence that is fresh and bound to the connection, as a teegate gives')
    .option('--require-web-pki', "also require a certificate that a CA has issued for the URL's name")
    .option('--ca <file>', "CAs in PEM, in place of the system's; implies --require-web-pki", once)
    .option('--client-cert <file>', 'a certificate in PEM, for an mTLS port')
    .option('--client-key <file>', "that certificate's key (default: in the same file)")
    .option('--timeout <duration>', 'for connecting, and for each request for evidence (default: 30s)');
}

function requireUsable(flags: string, use: () => unknown): void {
  try {
    use();
  } catch (cause) {
    throw new UsageError(`${flags} (${messageOf(cause)})`, { cause });
  }
}

export async function readAuthorities(path: string | undefined, flag: string): Promise<string | undefined> {
  if (path === undefined) return undefined;
  const pem = await readPemFile(path);
  requireUsable(`${flag}: expected certificates in PEM`, () => new X509Certificate(pem));
  return pem;
}

export async function readServerFlags(flags: ServerFlags): Promise<ServerOptions> {
  if (flags.clientKey && !flags.clientCert) throw new UsageError('--client-key needs --client-cert');
  const ca = await readAuthorities(flags.ca, '--ca');
  const files = flags.clientCert === undefined ? [] : [flags.clientCert, flags.clientKey ?? flags.clientCert];
  const [cert, key] = await Promise.all(files.map(readPemFile));
  if (cert !== undefined) {
    requireUsable('--client-cert and --client-key: expected a certificate and its key, in PEM', () => [
      new X509Certificate(cert),
      createSecureContext({ cert, key: key || 'none' }),
    ]);
  }
  const timeoutMs = parseDuration(flags.timeout ?? '30s');
  if (!timeoutMs || timeoutMs > MAX_TIMEOUT_MS) {
    throw new UsageError(`--timeout: expected a duration of up to 1h, such as 30s, found "${flags.timeout}"`);
  }
  return { tls: { ca, cert, key }, requireWebPki: flags.requireWebPki, fallback: flags.fallback, timeoutMs };
}
