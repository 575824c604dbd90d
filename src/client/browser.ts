/**
 * `teegate/client` in browsers, which cannot see TLS certificates. Bodies are encrypted to the attested HPKE key
 * with EHBP instead. The URL, the status and all headers, API keys included, are outside that protection.
 */

import { Identity, PROTOCOL } from 'ehbp';
import { ATTESTATION_PATH, askWithNonce, readCapped } from '../util/download.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { checkOptions, type OptionTable, pickOptions } from '../util/options.ts';
import { fail } from '../verify/core/fail.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { VERIFY_OPTIONS } from '../verify/options.ts';
import type { VerifyOptions, VerifyResult } from '../verify/types.ts';
import { verify } from '../verify/verify.ts';
import { isAbsent, requireNoDowngrade, TINFOIL_PATH } from './endpoints.ts';
import { type GpuMemory, recallGpus } from './gpus.ts';
import {
  type AttestedFetch,
  approve,
  httpsUrl,
  isCurrent,
  REQUIREMENTS,
  type Requirements,
  readRequirements,
} from './requirements.ts';

export { VerificationError } from '../verify/errors.ts';
export type { Policy, VerifyResult } from '../verify/types.ts';
export type { AttestedFetch } from './requirements.ts';

/** The options of `attestedFetch` in a browser: what a gate must prove. */
export interface AttestedOptions extends Requirements {
  /** Whether to accept Tinfoil's v3 document from a server that is not a teegate. In a browser it defaults to false. */
  fallback?: boolean;
}

const OPTIONS: OptionTable<AttestedOptions> = { ...REQUIREMENTS, fallback: 'switch' };

const MAX_PROBLEM_BYTES = 4096;

/** Some browsers give such a reply an empty stream, which the `Response` constructor refuses. */
function bodyOf({ status, body }: Response): Response['body'] {
  return [204, 205, 304].includes(status) ? null : body;
}

/** The header is set here on every reply, so a server cannot forge it. */
function labelled(response: Response, protection: 'encrypted' | 'unauthenticated'): Response {
  const headers = new Headers(response.headers);
  headers.set('teegate-body', protection);
  // Piping locks the body, which the collection of `response` could otherwise cancel.
  const body = bodyOf(response)?.pipeThrough(new TransformStream());
  return new Response(body, { status: response.status, statusText: response.statusText, headers });
}

/** Anyone can send the header that announces encryption. Only a frame that opens shows that the gate wrote the reply. */
async function labelledByFirstFrame(decrypted: Response, signal: AbortSignal): Promise<Response> {
  const reader = (decrypted.body as ReadableStream<Uint8Array>).getReader();
  let first: Promise<ReadableStreamReadResult<Uint8Array>> | undefined = reader.read();
  const opened = await first.then(
    ({ done }) => !done,
    () => false,
  );
  signal.throwIfAborted();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { value } = await (first ?? reader.read());
      first = undefined;
      if (value) controller.enqueue(value);
      else controller.close();
    },
    cancel: (reason) => reader.cancel(reason),
  });
  return labelled(new Response(body, decrypted), opened ? 'encrypted' : 'unauthenticated');
}

/** EHBP, section 5.4.2: the gate has another key, and has passed nothing on. */
async function isStaleKey(response: Response): Promise<boolean> {
  if (response.status !== 422 || response.headers.has(PROTOCOL.RESPONSE_NONCE_HEADER)) return false;
  if (!response.headers.get('content-type')?.startsWith(PROTOCOL.PROBLEM_JSON_MEDIA_TYPE)) return false;
  const problem = await readCapped(response, MAX_PROBLEM_BYTES);
  if (new TextDecoder().decode(problem).includes(PROTOCOL.KEY_CONFIG_PROBLEM_TYPE)) return true;
  return fail('binding-mismatch', 'the server refused the encrypted body');
}

/** Resolves to nothing if the server does not hold the key. */
async function exchange(request: Request, key: Identity, signal: AbortSignal): Promise<Response | undefined> {
  const { request: sealed, context } = await key.encryptRequestWithContext(request.clone());
  const response = await fetch(sealed, { redirect: 'error', signal });
  if (!context) return labelled(response, 'unauthenticated');
  if (await isStaleKey(response)) return undefined;
  if (response.headers.has(PROTOCOL.RESPONSE_NONCE_HEADER)) {
    if (!bodyOf(response)) return labelled(response, 'unauthenticated');
    return labelledByFirstFrame(await key.decryptResponseWithContext(response, context), signal);
  }
  if (!response.ok) return labelled(response, 'unauthenticated');
  await response.body?.cancel();
  return fail('binding-mismatch', 'the reply claims success but is not encrypted, so it is not from the attested gate');
}

/** Others may be waiting for the same attestation, so an abort leaves it running. */
function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/**
 * Returns a `fetch` that verifies a gate, and only then sends it bodies that no one else can read. Each reply has the
 * header `teegate-body`: `encrypted` if its body came from the gate, `unauthenticated` if anyone could have written it.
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
 *   had, or a reply that claims success is not encrypted.
 */
export function attestedFetch(given: AttestedOptions = {}): AttestedFetch {
  const options = checkOptions(given, OPTIONS);
  const { policy, lifetimeMs } = readRequirements(options);
  if (policy.endorsements) throw new UsageError('endorsements cannot be checked in a browser; give measurements');
  const keys = new Map<string, { since: number; key: Promise<Identity> }>();
  const gpuMemory: GpuMemory = new Map();
  /** Origins that have once shown a teegate's document, and so may never offer less. */
  const gates = new Set<string>();
  let lastResult: VerifyResult | undefined;

  async function attest(origin: string): Promise<Identity> {
    const gpus = recallGpus(gpuMemory, origin);
    const unavailable = (cause: unknown): never =>
      fail('collateral-unavailable', `cannot get evidence from ${origin}: ${messageOf(cause)}`);
    const ask = (path: string, query?: string): ReturnType<typeof askWithNonce> =>
      askWithNonce(origin + path, MAX_INPUT_BYTES, options.timeoutMs, query).catch(unavailable);
    const first = await ask(ATTESTATION_PATH, gpus.query);
    const fallsBack = options.fallback === true && !gates.has(origin) && isAbsent(ATTESTATION_PATH, first);
    const { status, body, nonce } = fallsBack ? await ask(TINFOIL_PATH) : first;
    if (status !== 200) unavailable(`${fallsBack ? TINFOIL_PATH : ATTESTATION_PATH} answered ${status}`);
    // The nonce is demanded of Tinfoil's documents too: nothing else shows that the key's holder is still running.
    const result = await verify(body, {
      ...pickOptions<VerifyOptions>({ ...options, policy, channel: { nonce } }, VERIFY_OPTIONS),
      ...gpus.options,
    });
    if (fallsBack) requireNoDowngrade(result, body);
    else if (result.data) gates.add(origin);
    // Other formats bind a nonce and a key too, but leave out the gate's GPUs and dependencies.
    else fail('binding-mismatch', `the reply of ${ATTESTATION_PATH} is not a teegate's document: it may be a relay`);
    gpus.keep(result);
    const key = await Identity.fromPublicKeyHex(
      result.hpke_key ?? fail('unsupported', 'the evidence names no HPKE key'),
    );
    await approve(result, origin, options);
    lastResult = result;
    return key;
  }

  function forget(origin: string, key: Promise<Identity>): void {
    if (keys.get(origin)?.key === key) keys.delete(origin);
  }

  function keyFor(origin: string): Promise<Identity> {
    const known = keys.get(origin);
    if (known && isCurrent(known.since, lifetimeMs)) return known.key;
    const key = attest(origin);
    keys.set(origin, { since: Date.now(), key });
    key.catch(() => forget(origin, key));
    return key;
  }

  async function attested(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const request = new Request(input, init);
    const { origin } = httpsUrl(request.url);
    request.headers.delete('content-length');
    // The caller's own signal: that of a copy stops following it once the copy is collected.
    const signal = init?.signal ?? (input instanceof Request ? input : request).signal;
    // The gate may have restarted, or another replica may have answered.
    for (let tries = 0; tries < 3; tries++) {
      signal.throwIfAborted();
      const key = keyFor(origin);
      const response = await exchange(request, await unlessAborted(key, signal), signal);
      if (response) return response;
      forget(origin, key);
    }
    return fail('binding-mismatch', `${origin} does not hold the key that it attests`);
  }

  return Object.defineProperties(attested, {
    lastResult: { get: () => lastResult },
    close: {
      value: async () => {
        keys.clear();
        gpuMemory.clear();
      },
    },
  }) as AttestedFetch;
}
