/**
 * `teegate/client` in browsers, which cannot see TLS certificates. Each request and its reply are sealed to the
 * attested HPKE key instead.
 */

import { sha256 } from '@noble/hashes/sha2.js';
import { askWithNonce } from '../protocol/download.ts';
import { ATTESTATION_PATH } from '../protocol/names.ts';
import { RECEIPT_HEADER } from '../protocol/receipts.ts';
import { sendWithEhbp } from '../tinfoil/client/ehbp.ts';
import { TINFOIL_PATH } from '../tinfoil/names.ts';
import { unlessAborted } from '../util/deadline.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { jsonOf } from '../util/object.ts';
import { checkOptions, type OptionTable, pickOptions } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Kept } from '../verify/evidence.ts';
import { saveWith } from '../verify/input/saved.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { KEPT, VERIFY_OPTIONS } from '../verify/options.ts';
import type { VerifyOptions, VerifyResult } from '../verify/types.ts';
import { verify } from '../verify/verify.ts';
import { checkedResponse } from './checked-response.ts';
import { isAbsent, requireNoDowngrade } from './endpoints.ts';
import { type GpuMemory, type Recalled, recallGpus } from './gpus.ts';
import { createPool, type Pool, type Refused, type Server } from './pool.ts';
import { Receipts } from './receipts.ts';
import { avoiding, claimedKey } from './replies.ts';
import {
  type AttestedFetch,
  httpsUrl,
  REQUIREMENTS,
  type Requirements,
  readRequirements,
  verifyToSend,
} from './requirements.ts';
import { sealedSender } from './sealed.ts';

export { VerificationError } from '../verify/errors.ts';
export type { Policy, Receipt, SavedReceipt, VerifyResult } from '../verify/types.ts';
export type { AttestedFetch } from './requirements.ts';

/** The options of `attestedFetch` in a browser: what a gate must prove. */
export interface AttestedOptions extends Requirements {
  /** Whether to accept one of Tinfoil's servers, to which only bodies are encrypted. It defaults to false. */
  fallback?: boolean;
}

const OPTIONS: OptionTable<AttestedOptions> = { ...REQUIREMENTS, fallback: 'switch' };

type Reply = Awaited<ReturnType<typeof askWithNonce>>;

/**
 * Returns a `fetch` that verifies a gate, and only then sends it requests that no one else can read. A gate's reply is
 * sealed too, and has the header `teegate-body: encrypted`. Reading its body fails if it has been cut or changed.
 *
 * @example
 * ```js
 * const gateFetch = attestedFetch({ measurements: [expected] });
 * const reply = await gateFetch('https://gate.example/v1/chat/completions', { method: 'POST', body: '{}' });
 * ```
 *
 * @param given What the gate must prove.
 * @throws {UsageError} At once, if an option is bad, nothing is pinned, or the policy has `endorsements`.
 * @throws {VerificationError} From the returned `fetch`, as a rejection, if the gate's evidence is refused or cannot be
 *   had, or its reply is not sealed.
 */
export function attestedFetch(given: AttestedOptions = {}): AttestedFetch {
  const options = checkOptions(given, OPTIONS);
  const { policies, lifetimeMs } = readRequirements(options);
  if (policies.some(({ endorsements }) => endorsements))
    throw new UsageError('endorsements cannot be checked in a browser; give measurements');
  const pools = new Map<string, Pool>();
  const gpuMemory: GpuMemory = new Map();
  /** Origins that have once shown a teegate's document, and so may never offer less. */
  const gates = new Set<string>();
  const receipts = options.onReceipt ? new Receipts(options.onReceipt, sha256.create) : undefined;
  let lastResult: VerifyResult | undefined;

  async function attest(origin: string, avoid: string[]): Promise<Server | Refused | undefined> {
    // A receipt needs the whole evidence.
    const gpus = recallGpus(receipts ? undefined : gpuMemory, origin);
    const unavailable = (cause: unknown): never =>
      fail('collateral-unavailable', `cannot get evidence from ${origin}: ${messageOf(cause)}`);
    const ask = (path: string, query?: string): Promise<Reply> =>
      askWithNonce(origin + path, MAX_INPUT_BYTES, options.timeoutMs, query).catch(unavailable);
    const first = await ask(ATTESTATION_PATH, gpus.query + avoiding(avoid));
    if (first.status === 422 && avoid.length > 0) return undefined;
    const fallsBack = options.fallback === true && !gates.has(origin) && isAbsent(ATTESTATION_PATH, first);
    const reply = fallsBack ? await ask(TINFOIL_PATH) : first;
    if (reply.status !== 200) unavailable(`${fallsBack ? TINFOIL_PATH : ATTESTATION_PATH} answered ${reply.status}`);
    return judge(origin, reply, gpus, fallsBack).catch((error: unknown) => {
      const key = claimedKey(jsonOf(reply.body).data);
      if (key && error instanceof VerificationError) return { key, error };
      throw error;
    });
  }

  async function judge(origin: string, { body, nonce }: Reply, gpus: Recalled, fallsBack: boolean): Promise<Server> {
    const kept: Kept = {};
    // The nonce is demanded of Tinfoil's documents too: nothing else shows that the key's holder is still running.
    const result = await verifyToSend(policies, options, (policy) =>
      verify(body, {
        ...pickOptions<VerifyOptions>({ ...options, policy, channel: { nonce } }, VERIFY_OPTIONS),
        ...gpus.options,
        ...{ [KEPT]: kept },
      }),
    );
    if (fallsBack) requireNoDowngrade(result, body);
    else if (result.data) gates.add(origin);
    // Other formats bind a nonce and a key too, but leave out the gate's GPUs and dependencies.
    else fail('binding-mismatch', `the reply of ${ATTESTATION_PATH} is not a teegate's document: it may be a relay`);
    gpus.keep(result);
    const key = result.hpke_key ?? fail('unsupported', 'the evidence names no HPKE key');
    const clockLeadMs = fallsBack ? undefined : Date.parse(String(result.data?.timestamp)) - Date.now();
    receipts?.admit(result, await saveWith(body, result, kept));
    await options.onVerified?.(result, origin);
    lastResult = result;
    return { key, clockLeadMs };
  }

  async function attested(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const request = new Request(input, init);
    const { origin } = httpsUrl(request.url);
    request.headers.delete('content-length');
    // The caller's own signal: that of a copy stops following it once the copy is collected.
    const signal = init?.signal ?? (input instanceof Request ? input : request).signal;
    const ask = receipts?.ask();
    if (ask) {
      request.headers.set(RECEIPT_HEADER, ask.salt);
      ask.request.update(new Uint8Array(await unlessAborted(request.clone().arrayBuffer(), signal)));
    }
    const sendSealed = sealedSender(request, signal);
    const pool = pools.get(origin) ?? createPool(origin, (avoid) => attest(origin, avoid), lifetimeMs);
    pools.set(origin, pool);
    const response = await pool.deliver(
      ({ key, clockLeadMs }, avoid) =>
        clockLeadMs === undefined ? sendWithEhbp(request, key, signal) : sendSealed(key, clockLeadMs, avoid),
      signal,
    );
    return ask ? checkedResponse(response, ask, request.method, request.url) : response;
  }

  return Object.defineProperties(attested, {
    lastResult: { get: () => lastResult },
    close: {
      value: async () => {
        pools.clear();
        gpuMemory.clear();
      },
    },
  }) as AttestedFetch;
}
