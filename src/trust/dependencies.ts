/** Asks the services behind this one for their evidence, in attestation-server's protocol, and verifies it. */

import { isUtf8 } from 'node:buffer';
import { X509Certificate } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { type CollateralSource, createCollateralSource } from '../collateral/index.ts';
import { verifyFetching } from '../collateral/online.ts';
import { fetchBytes, type Reply } from '../net/http.ts';
import { API_V1_PATH } from '../protocol/names.ts';
import { toHex } from '../util/bytes.ts';
import { withDeadline } from '../util/deadline.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { type Log, silentLog } from '../util/log.ts';
import { isObject, type JsonObject } from '../util/object.ts';
import { withoutSecrets } from '../util/url.ts';
import { attempt } from '../verify/core/fail.ts';
import { parseJson } from '../verify/core/json.ts';
import type { Endorse } from '../verify/endorsed.ts';
import { pinsSoftware } from '../verify/policy/coverage.ts';
import { parsePolicy } from '../verify/policy/parse.ts';
import type { EvidenceEntry, Policy, VerifyResult } from '../verify/types.ts';
import { createEndorsements, type Endorsements } from './endorsements/index.ts';
import { DependencyCycleError, MAX_DEPTH, PATH_HEADER } from './path.ts';
import { followVendor, type VendorCopy } from './vendor.ts';

/** In PEM. `cert` may be followed by its chain. */
export interface MutualTlsIdentity {
  cert: string;
  key: string;
  ca: string;
}

export interface DependencyOptions {
  endpoints: { url: string; policy?: Policy }[];
  /** Called for each round, so that reloaded files take effect. */
  credentials(): MutualTlsIdentity;
  /** The gate's own. A dependency that no policy pins must be endorsed by the owner of this build's repository. */
  buildInfo?: unknown;
  allowSimulated: boolean;
  skip?: string[];
  source?: CollateralSource;
  /** Defaults to Sigstore's public service and any public host. */
  endorsements?: Endorsements;
  allowProxy?: boolean;
  /** For a whole round, verification included. Default 30 s. */
  timeoutMs?: number;
  log?: Log;
}

export interface Round {
  /** The digest of the parent's `data`. */
  nonce: Uint8Array;
  /** From `extendPath`. */
  path: string[];
  requestId: string;
  /** The certificate that `data.tls.private` names, in case of a reload since. Defaults to the current one. */
  credentials?: MutualTlsIdentity;
  signal?: AbortSignal;
}

export interface Dependencies {
  /** Each endpoint's verified reply, unchanged and in order. The first failure ends the round. */
  fetchAll(round: Round): Promise<Buffer[]>;
}

/** The message names the endpoint and the cause: it is for the log, not for the caller. */
class DependencyError extends Error {
  override readonly name: string = 'DependencyError';
}

interface DependencyService {
  url: URL;
  /** For messages. */
  name: string;
  policy: Policy;
}

const MAX_ENDPOINTS = 64;
/** attestation-server's, which allows 5 s to connect and 10 s for the handshake. */
const LIMITS = { connectTimeoutMs: 15_000, headersTimeoutMs: 15_000, maxBytes: 4 * 2 ** 20 };

function readEndpoint({ url: text, policy }: DependencyOptions['endpoints'][number], index: number): DependencyService {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !['http:', 'https:'].includes(url.protocol) || url.username || url.password) {
    throw new UsageError(`dependency ${index + 1} must be a whole http(s) URL, without a user or password`);
  }
  if (url.pathname === '/') url.pathname = API_V1_PATH;
  return { url, name: withoutSecrets(url), policy: parsePolicy(policy) };
}

function depthOf({ dependencies }: VerifyResult): number {
  return 1 + Math.max(0, ...dependencies.map(depthOf));
}

function readReply({ status, body, certificate }: Reply, url: URL): JsonObject {
  if (status === 409) throw new DependencyCycleError('dependency cycle detected');
  if (status !== 200) throw new Error(`it answered ${status}`);
  if (url.protocol === 'https:' && !certificate) throw new Error('it showed no certificate');
  // The verifier also reads UTF-16, base64 and more, but only plain JSON can be embedded in our own document.
  const document = isUtf8(body) && attempt(() => parseJson(body.toString(), 'the reply').value);
  if (!isObject(document)) throw new Error('its reply is not an attestation document in plain JSON');
  return document;
}

/** Throws a `UsageError` for a bad endpoint or policy. */
export function createDependencies(options: DependencyOptions): Dependencies {
  const { allowSimulated, skip, allowProxy, timeoutMs = 30_000, log = silentLog } = options;
  if (options.endpoints.length > MAX_ENDPOINTS)
    throw new UsageError(`there may be at most ${MAX_ENDPOINTS} dependencies`);
  const source = options.source ?? createCollateralSource({ allowProxy, log });
  const endpoints = options.endpoints.map(readEndpoint).map((one) => ({ ...one, vendor: followVendor(source, log) }));
  const endorsements = options.endorsements ?? createEndorsements({ allowProxy, log });

  async function fetchOne(
    endpoint: DependencyService & { vendor: VendorCopy },
    round: Required<Round>,
  ): Promise<Buffer> {
    const { nonce, path, requestId, signal } = round;
    const { cert, key, ca } = round.credentials;
    const headers = { 'x-attestation-nonce': toHex(nonce), 'x-request-id': requestId, [PATH_HEADER]: path.join(',') };
    const tls = { cert, key, ca, minVersion: 'TLSv1.3' } as const;
    const reply = await fetchBytes(endpoint.url, { ...LIMITS, timeoutMs, headers, tls, allowProxy, signal });
    const { evidence } = readReply(reply, endpoint.url);

    // Over plain HTTP a sidecar holds the TLS session, and only the proof of our client certificate shows it.
    const channel = { nonce, certificate: reply.certificate, clientCertificate: new X509Certificate(cert).raw };
    const { policy } = endpoint;
    const given = {
      ...endpoint.vendor.current(),
      policy,
      channel,
      allowSimulated,
      skip,
      source,
    };
    const endorse: Endorse = async (result) => {
      if (path.length + depthOf(result) > MAX_DEPTH) throw new Error(`the chain is over ${MAX_DEPTH} services deep`);
      if (!pinsSoftware(policy)) return endorsements.checkUnpinned(result, options.buildInfo);
      // Pinned measurements stand in for an endorsement, but one that is named must hold.
      const named = [result.data?.endorsements ?? []].flat().length > 0;
      return policy.endorsements || named ? endorsements.checkPeer(result, policy.endorsements) : { checks: [] };
    };
    await verifyFetching(reply.body, given, { endorse, keepsBulletins: true });
    if (!skip?.includes('revocation')) endpoint.vendor.refresh(evidence as EvidenceEntry[]);
    return reply.body;
  }

  async function fetchAll(round: Round): Promise<Buffer[]> {
    round.signal?.throwIfAborted();
    if (endpoints.length === 0) return [];
    const credentials = round.credentials ?? options.credentials();
    const ask = (endpoint: (typeof endpoints)[number], signal: AbortSignal): Promise<Buffer> =>
      withDeadline(timeoutMs, (own) => fetchOne(endpoint, { ...round, credentials, signal: own }), {
        signal,
        late: 'no verified reply before the deadline',
      }).catch((cause: unknown) => {
        if (cause instanceof DependencyCycleError || round.signal?.aborted) throw cause;
        throw new DependencyError(`dependency ${endpoint.name} failed: ${messageOf(cause)}`, { cause });
      });
    // Each endpoint's own deadline comes first, so that the error can name it. A failure then hangs up on the others.
    const askAll = (signal: AbortSignal): Promise<Buffer[]> => {
      setMaxListeners(MAX_ENDPOINTS + 1, signal);
      return Promise.all(endpoints.map((endpoint) => ask(endpoint, signal)));
    };
    return withDeadline(timeoutMs + 1000, askAll, { signal: round.signal });
  }

  return { fetchAll };
}
