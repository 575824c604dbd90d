/** Verifies a running server against the very connection that its evidence arrives on. */

import { randomBytes, X509Certificate } from 'node:crypto';
import { readPolicies, TRUSTED_OPTIONS, type TrustedOptions, verifyUnder } from '../trust/verify.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { checkOptions, type OptionTable, pickOptions, tableOf } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Kept } from '../verify/evidence.ts';
import { saveWith } from '../verify/input/saved.ts';
import { KEPT, readOptions } from '../verify/options.ts';
import { meetOne } from '../verify/policy/several.ts';
import type { Channel, Check, Policy, SavedEvidence, VerifyResult } from '../verify/types.ts';
import { ENDPOINTS, isAbsent, requireNoDowngrade, type Strength, unprovenBy } from './endpoints.ts';
import { type GpuMemory, recallGpus } from './gpus.ts';
import { dialUntil, isDrop } from './redial.ts';
import { checkTimeout, httpsUrl } from './requirements.ts';
import { ask, inTime, nameOf, type TlsConnection, type TlsOptions, wantsWebPki } from './tls.ts';

/** The options of `verifyServer`: those of `verifyTrusted`, and how to reach the server. */
export interface ServerOptions extends Omit<TrustedOptions, 'channel' | 'bodies'>, TlsOptions {
  /**
   * `false` asks only teegate's endpoint. Otherwise attestation-server's and Tinfoil's are tried too, which prove less.
   * A client sends on a document that ignores its nonce only if this is `true`.
   */
  fallback?: boolean;
}

const { channel, bodies, ...EVIDENCE_OPTIONS } = TRUSTED_OPTIONS;

export const SERVER_OPTIONS: OptionTable<ServerOptions> = {
  ...EVIDENCE_OPTIONS,
  ...tableOf(['fallback', 'requireWebPki'], 'switch'),
  tls: { ca: 'demand', cert: 'value', key: 'value' },
  timeoutMs: 'value',
};

export interface Proof {
  result: VerifyResult;
  /** Only a teegate's evidence is bound to the connection. */
  proves: Strength;
  save(): Promise<SavedEvidence>;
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

/** What lasts from one connection to the next while a server is asked for its evidence. */
export interface Inquiry {
  judge: Judge;
  gpus?: GpuMemory;
  /** The endpoints that the server lacks. It may hang up on each, and the next is then asked on a new connection. */
  absent: string[];
}

export async function prove(
  url: URL,
  connection: TlsConnection,
  options: ServerOptions,
  inquiry: Inquiry,
): Promise<Proof> {
  const absent = inquiry.absent.splice(0);
  for (const endpoint of ENDPOINTS.slice(absent.length, options.fallback === false ? 1 : undefined)) {
    const nonce = randomBytes(32);
    const gpus = recallGpus(inquiry.gpus, nameOf(url, connection));
    const path = endpoint.path + endpoint.query(nonce.toString('hex'), gpus.query);
    const reply = await inTime(options, () => ask(connection, url, path)).catch((error: unknown) => {
      if (isDrop(error)) inquiry.absent = absent;
      throw error;
    });
    if (isAbsent(endpoint.path, reply)) {
      absent.push(`${endpoint.path} (${reply.status})`);
      continue;
    }
    const proves = endpoint.proves(reply.body);
    const channel = channelFor(proves, connection, nonce, options);
    const kept: Kept = {};
    const picked = pickOptions<TrustedOptions>({ ...options, channel }, TRUSTED_OPTIONS);
    const given = { ...picked, ...gpus.options, [KEPT]: kept };
    const result = await inquiry.judge((policy) => verifyUnder(policy, reply.body, given));
    gpus.keep(result);
    if (proves !== 'connection') requireNoDowngrade(result, reply.body, connection.certificate);
    const hasOwn = ownCertificate(options) !== undefined;
    const named: Check = { name: 'web-pki', status: 'passed', detail: `a trusted CA vouches for ${url.hostname}` };
    const checks = [...result.checks, ...(wantsWebPki(options) ? [named] : []), ...unprovenBy(proves, hasOwn)];
    return { result: { ...result, checks }, proves, save: () => saveWith(reply.body, result, kept) };
  }
  const others = options.fallback === false ? ', and endpoints that prove less are not accepted' : '';
  return fail('unsupported', `${url.host} gave no evidence at ${absent.join(', ')}${others}`);
}

/**
 * Asks a server for evidence with a fresh nonce, bound to the connection, and verifies it. The connection is then
 * closed, so use `attestedFetch` to send requests. Of several replicas, it judges the first that answers.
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
  return (await proveServer(target, given)).result;
}

export async function proveServer(target: string | URL, given: ServerOptions): Promise<Proof> {
  const url = httpsUrl(target);
  const options = checkOptions(given, SERVER_OPTIONS);
  const policies = readPolicies(options);
  readOptions({ ...options, policy: undefined });
  checkTimeout(options.timeoutMs);
  try {
    const inquiry: Inquiry = { judge: (verifyWith) => meetOne(policies, verifyWith), absent: [] };
    return await dialUntil(url, options, async (connection) => {
      const proof = await prove(url, connection, options, inquiry);
      connection.socket.destroy();
      return proof;
    });
  } catch (cause) {
    throw asVerdict(cause, `cannot get evidence from ${url.host}`);
  }
}

/** A failure of the network leaves the question undecided. */
export function asVerdict(cause: unknown, problem: string): Error {
  if (cause instanceof VerificationError || cause instanceof UsageError) return cause;
  // OpenSSL's `reason` is its message without the codes and source lines.
  const reason = (cause as { reason?: string }).reason ?? messageOf(cause);
  return new VerificationError('collateral-unavailable', `${problem}: ${reason}`, { cause });
}
