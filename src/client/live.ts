/** Verifies a running server against the very connection that its evidence arrives on. */
import { randomBytes, X509Certificate } from 'node:crypto';
import { type TrustedOptions, verifyTrusted } from '../trust/verify.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import { readOptions } from '../verify/options.ts';
import type { Channel, Check, VerifyResult } from '../verify/types.ts';
import { ENDPOINTS, type Endpoint, isAbsent, requireNoDowngrade } from './endpoints.ts';
import { httpsUrl, requireValidOptions } from './requirements.ts';
import { ask, dial, isOpen, type Link, type TlsOptions, wantsWebPki } from './tls.ts';

export interface ServerOptions extends Omit<TrustedOptions, 'channel'>, TlsOptions {
  /** Whether to try attestation-server's and sev-shim's endpoints, which prove less. Defaults to true. */
  fallback?: boolean;
  /** For connecting and getting the evidence. Defaults to 30 s. */
  timeoutMs?: number;
}

export const SERVER_NAMES = ['fallback', 'requireWebPki', 'tls', 'source', 'offline', 'trust', 'endorsement'];

export interface Proof {
  /** The connection that the result is about. The caller closes it. */
  link: Link;
  result: VerifyResult;
  /** Whether the evidence is bound to the connection, as only a teegate's is. */
  bound: boolean;
}

/** Runs `work` with a signal that fires unless it ends in time. */
export async function inTime<T>(
  { timeoutMs = 30_000 }: ServerOptions,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const control = new AbortController();
  const timer = setTimeout(() => control.abort(new Error(`no answer in ${timeoutMs / 1000} s`)), timeoutMs);
  try {
    return await work(control.signal);
  } finally {
    clearTimeout(timer);
  }
}

function channelFor(endpoint: Endpoint, link: Link, nonce: Buffer, { tls }: ServerOptions): Channel {
  const { certificate, exporter } = link;
  if (endpoint.proves === 'key') return { certificate };
  const [own] = [tls?.cert ?? []].flat();
  const channel = { certificate, nonce, clientCertificate: own ? new X509Certificate(own).raw : undefined };
  if (endpoint.proves === 'freshness') return channel;
  return { ...channel, exporter: exporter ?? fail('binding-mismatch', 'channel binding needs TLS 1.3') };
}

/** Attests over `first`. If a server hangs up on an endpoint that it lacks, the next is asked on a new connection. */
export async function prove(url: URL, first: Link, options: ServerOptions, signal: AbortSignal): Promise<Proof> {
  const answers: string[] = [];
  let link = first;
  try {
    for (const endpoint of options.fallback === false ? ENDPOINTS.slice(0, 1) : ENDPOINTS) {
      if (!isOpen(link)) link = await dial(url, options, signal);
      const nonce = randomBytes(32);
      const reply = await ask(link, url, endpoint.path + endpoint.query(nonce.toString('hex')));
      if (isAbsent(endpoint, reply)) {
        answers.push(`${endpoint.path} (${reply.status})`);
        continue;
      }
      const channel = channelFor(endpoint, link, nonce, options);
      const result = await verifyTrusted(reply.body, { ...options, channel });
      const bound = endpoint.proves === 'connection';
      if (!bound) requireNoDowngrade(result, link.certificate);
      const named: Check = { name: 'web-pki', status: 'passed', detail: `a trusted CA vouches for ${url.hostname}` };
      const checks = [...result.checks, ...(wantsWebPki(options) ? [named] : []), ...endpoint.unproven];
      return { link, result: { ...result, checks }, bound };
    }
    const others = options.fallback === false ? ', and endpoints that prove less are not accepted' : '';
    return fail('unsupported', `${url.host} gave no evidence at ${answers.join(', ')}${others}`);
  } catch (error) {
    link.socket.destroy();
    throw error;
  }
}

/**
 * Asks a server for evidence with a fresh nonce, bound to the connection, and verifies it. Throws a
 * `VerificationError`, whose code is `collateral-unavailable` if the server cannot be reached or is busy.
 *
 * @example
 * const result = await verifyServer('https://gate.example', { policy: { measurements: [expected] } });
 */
export async function verifyServer(target: string | URL, options: ServerOptions = {}): Promise<VerifyResult> {
  const url = httpsUrl(target);
  readOptions(options);
  requireValidOptions(options, SERVER_NAMES);
  try {
    const { link, result } = await inTime(options, async (signal) =>
      prove(url, await dial(url, options, signal), options, signal),
    );
    link.socket.destroy();
    return result;
  } catch (cause) {
    if (cause instanceof VerificationError || cause instanceof UsageError) throw cause;
    // OpenSSL's `reason` is its message without the codes and source lines.
    const reason = (cause as { reason?: string }).reason ?? messageOf(cause);
    const problem = `cannot get evidence from ${url.host}: ${reason}`;
    throw new VerificationError('collateral-unavailable', problem, { cause });
  }
}
