/** Where servers keep their evidence, what each place can prove, and when a weaker one may be used. */
import { API_V1_PATH, ATTESTATION_PATH } from '../protocol/names.ts';
import { GATE_ITEM, TINFOIL_PATH, TINFOIL_V3 } from '../tinfoil/names.ts';
import { isObject, jsonOf } from '../util/object.ts';
import { fail } from '../verify/core/fail.ts';
import { asArray, asBase64, parseObject } from '../verify/core/json.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Check, VerifyResult } from '../verify/types.ts';
import { parseCertificate } from '../verify/x509/certificate.ts';

/** Each proves what those after it do. `fresh-key` is `freshness` without the caller's certificate. */
export type Strength = 'connection' | 'freshness' | 'fresh-key' | 'key';

export interface AttestationRoute {
  path: string;
  /** `held` names GPU evidence that need not be sent. */
  query(nonce: string, held: string): string;
  /** What a reply must prove. */
  proves(body: Uint8Array): Strength;
}

/** As many as the verifier reads. */
const MAX_KEY_ITEMS = 64;

const UNBOUND: Check = {
  name: 'channel-binding',
  status: 'skipped',
  detail: 'this server does not bind evidence to the connection, so whoever holds its TLS key could relay it',
};
const STALE: Check = {
  name: 'freshness',
  status: 'skipped',
  detail: 'this server takes no nonce, so its evidence may be of any age',
};
const UNNAMED_CLIENT: Check = {
  name: 'client-certificate',
  status: 'skipped',
  detail: "this server's evidence does not name the caller's certificate",
};

export const ENDPOINTS: AttestationRoute[] = [
  {
    path: ATTESTATION_PATH,
    query: (nonce, held) => `?nonce=${nonce}&bind=tls-exporter${held}`,
    proves: () => 'connection',
  },
  { path: API_V1_PATH, query: (nonce) => `?nonce=${nonce}`, proves: () => 'freshness' },
  {
    path: TINFOIL_PATH,
    query: (nonce) => `?nonce=${nonce}`,
    // Older servers ignore the nonce. The label is unsigned, so it decides only whether the nonce is demanded.
    proves: (body) => (jsonOf(body).format === TINFOIL_V3 ? 'fresh-key' : 'key'),
  },
];

/** The checks that a proof leaves out. */
export function unprovenBy(proves: Strength, hasClientCertificate: boolean): Check[] {
  if (proves === 'connection') return [];
  if (proves === 'freshness') return [UNBOUND];
  return [...(hasClientCertificate ? [UNNAMED_CLIENT] : []), ...(proves === 'key' ? [STALE] : []), UNBOUND];
}

/** sev-shim treats a path that it does not know as the upstream's: it wants a key, forbids it or passes it on. */
const NO_SUCH_ENDPOINT = new Set([200, 301, 302, 303, 307, 308, 401, 403, 404, 405, 410, 501, 502]);

/** sev-shim's v1 has no room for a mark, but it names the certificate, and a gate's own bears one. */
export const SELF_SIGNED_BY_GATE = 'CN=teegate';

/** The server's rate limit has refused the request for evidence. */
export class ThrottledError extends VerificationError {
  readonly retryAfter: string | undefined;

  constructor(message: string, retryAfter: string | undefined) {
    super('collateral-unavailable', message);
    this.retryAfter = retryAfter;
  }
}

/** A refusal in the server's own words. */
export function describeReply(path: string, { status, body }: { status: number; body: Uint8Array }): string {
  const { error } = jsonOf(body);
  const said = isObject(error) && typeof error.message === 'string' ? `: ${error.message}` : '';
  return `${path} answered ${status}${said.slice(0, 300)}`;
}

/** Throws if the endpoint is there but failing: a gate that is busy or broken must not pass for an older server. */
export function isAbsent(
  path: string,
  { status, body, retryAfter }: { status: number; body: Uint8Array; retryAfter?: string },
): boolean {
  const json = jsonOf(body);
  if (status === 200 && ('evidence' in json || 'format' in json)) return false;
  if (NO_SUCH_ENDPOINT.has(status)) return true;
  const problem = describeReply(path, { status, body });
  if (status === 429) throw new ThrottledError(problem, retryAfter);
  return fail(status >= 500 ? 'collateral-unavailable' : 'unsupported', problem);
}

/** For a document that has been verified, whose report therefore binds this section. */
function isMarkedByGate(body: Uint8Array): boolean {
  const { crypto_material: section } = parseObject(new TextDecoder().decode(body), 'the reply');
  if (section === undefined) return false;
  const { items } = parseObject(new TextDecoder().decode(asBase64(section, 'crypto_material')), 'crypto_material');
  return asArray(items, 'crypto_material.items', MAX_KEY_ITEMS).some((item) => isObject(item) && item.id === GATE_ITEM);
}

/**
 * A relay that holds a gate's key cannot bind evidence to its own connection, but it can hide the endpoint that
 * would show this. Only a gate behind Envoy, which never sees the TLS connection, has an excuse.
 */
export function requireNoDowngrade({ data }: VerifyResult, body: Uint8Array, certificate?: Uint8Array): void {
  const isGate = data
    ? data.config_digest !== undefined && data.behind_envoy !== true
    : isMarkedByGate(body) || (certificate && parseCertificate(certificate).issuer === SELF_SIGNED_BY_GATE);
  if (!isGate) return;
  fail(
    'binding-mismatch',
    'the evidence is from a teegate, yet the server hides the endpoint that binds it to this connection: it may be a relay',
  );
}
