/** Verifies a running server against the very connection that its evidence arrives on. */

import { randomBytes, X509Certificate } from 'node:crypto';
import { readPolicies, TRUSTED_OPTIONS, type TrustedOptions, verifyUnder } from '../trust/verify.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { checkOptions, type OptionTable, pickOptions, tableOf } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import { readOptions } from '../verify/options.ts';
import { meetOne } from '../verify/policy/several.ts';
import type { Channel, Check, Policy, VerifyResult } from '../verify/types.ts';
import { ENDPOINTS, isAbsent, requireNoDowngrade, type Strength, unprovenBy } from './endpoints.ts';
import { type GpuMemory, recallGpus } from './gpus.ts';
import { checkTimeout, httpsUrl } from './requirements.ts';
import { ask, dial, inTime, isOpen, nameOf, type TlsConnection, type TlsOptions, wantsWebPki } from './tls.ts';

/** The options of `verifyServer`: those of `verifyTrusted`, and how to reach the server. */
export interface ServerOptions extends Omit<TrustedOptions, 'channel'>, TlsOptions {
  /**
   * `false` asks only teegate's endpoint. Otherwise attestation-server's and Tinfoil's are tried too, which prove less.
   * A client sends on a document that ignores its nonce only if this is `true`.
   */
  fallback?: boolean;
}

const { channel, ...EVIDENCE_OPTIONS } = TRUSTED_OPTIONS;

export const SERVER_OPTIONS: OptionTable<ServerOptions> = {
  ...EVIDENCE_OPTIONS,
  ...tableOf(['fallback', 'requireWebPki'], 'switch'),
  tls: { ca: 'demand', cert: 'value', key: 'value' },
  timeoutMs: 'value',
};

export interface Proof {
  /** The connection that the result is about. The caller closes it. */
  connection: TlsConnection;
  result: VerifyResult;
  /** Only a teegate's evidence is bound to the connection. */
  proves: Strength;
}

function ownCertificate({ tls }: ServerOptions): Buffer | undefined {
  const [own] = [tls?.cert ?? []].flat();
  return own ? new X509Certificate(own).raw : undefined;
}

function channelFor(proves: Strength, connection: TlsConnection, nonce: Buffer, options: ServerOptions): Channel {
  const { certificate, exporter } = connection;
  if (proves === 'key') return { certificate };
  if (proves === 'fresh-key') return { certificate, nonce };
  const channel = { certificate, nonce, clientCertificate: ownCertificate(options) };
  if (proves === 'freshness') return channel;
  return { ...channel, exporter: exporter ?? fail('binding-mismatch', 'channel binding needs TLS 1.3') };
}

/** Tries the caller's policies, and resolves to the result for one that is met. */
export type Judge = (verifyWith: (policy: Policy) => Promise<VerifyResult>) => Promise<VerifyResult>;

const MAX_DIALS = 4;

/** Attests over `first`. If a server hangs up on an endpoint that it lacks, the next is asked on a new connection. */
export async function prove(
  url: URL,
  first: TlsConnection,
  options: ServerOptions,
  judge: Judge,
  memory?: GpuMemory,
): Promise<Proof> {
  const answers: string[] = [];
  let connection = first;
  async function askAt(endpoint: (typeof ENDPOINTS)[number], nonce: Buffer) {
    for (let tries = 0; tries < MAX_DIALS; tries++) {
      if (!isOpen(connection)) connection = await dial(url, options);
      const gpus = recallGpus(memory, nameOf(url, connection));
      const path = endpoint.path + endpoint.query(nonce.toString('hex'), gpus.query);
      const reply = await inTime(options, () => ask(connection, url, path));
      if (reply) return { reply, gpus };
    }
    throw new Error(`${url.host} closes its connections before they can be used`);
  }
  try {
    for (const endpoint of options.fallback === false ? ENDPOINTS.slice(0, 1) : ENDPOINTS) {
      const nonce = randomBytes(32);
      const { reply, gpus } = await askAt(endpoint, nonce);
      if (isAbsent(endpoint.path, reply)) {
        answers.push(`${endpoint.path} (${reply.status})`);
        continue;
      }
      const proves = endpoint.proves(reply.body);
      const channel = channelFor(proves, connection, nonce, options);
      const given = { ...pickOptions<TrustedOptions>({ ...options, channel }, TRUSTED_OPTIONS), ...gpus.options };
      const result = await judge((policy) => verifyUnder(policy, reply.body, given));
      gpus.keep(result);
      if (proves !== 'connection') requireNoDowngrade(result, reply.body, connection.certificate);
      const hasOwn = ownCertificate(options) !== undefined;
      const named: Check = { name: 'web-pki', status: 'passed', detail: `a trusted CA vouches for ${url.hostname}` };
      const checks = [...result.checks, ...(wantsWebPki(options) ? [named] : []), ...unprovenBy(proves, hasOwn)];
      return { connection, result: { ...result, checks }, proves };
    }
    const others = options.fallback === false ? ', and endpoints that prove less are not accepted' : '';
    return fail('unsupported', `${url.host} gave no evidence at ${answers.join(', ')}${others}`);
  } catch (error) {
    connection.socket.destroy();
    throw error;
  }
}

/**
 * Asks a server for evidence with a fresh nonce, bound to the connection, and verifies it. The connection is then
 * closed, so use `attestedFetch` to send requests.
 *
 * @example
 * ```js
 * const result = await verifyServer('https://gate.example', { policy: { measurements: [expected] } });
 * ```
 *
 * @param target The server's `https:` URL.
 * @param given The options of `verifyTrusted`, and how to reach the server.
 * @throws {VerificationError} Unless every check passes. Its code is `collateral-unavailable` if the server cannot be
 *   reached or is busy.
 * @throws {UsageError} If the URL, an option or the policy is bad.
 */
export async function verifyServer(target: string | URL, given: ServerOptions = {}): Promise<VerifyResult> {
  const url = httpsUrl(target);
  const options = checkOptions(given, SERVER_OPTIONS);
  const policies = readPolicies(options);
  readOptions({ ...options, policy: undefined });
  checkTimeout(options.timeoutMs);
  try {
    const { connection, result } = await prove(url, await dial(url, options), options, (verifyWith) =>
      meetOne(policies, verifyWith),
    );
    connection.socket.destroy();
    return result;
  } catch (cause) {
    if (cause instanceof VerificationError || cause instanceof UsageError) throw cause;
    // OpenSSL's `reason` is its message without the codes and source lines.
    const reason = (cause as { reason?: string }).reason ?? messageOf(cause);
    const problem = `cannot get evidence from ${url.host}: ${reason}`;
    throw new VerificationError('collateral-unavailable', problem, { cause });
  }
}
