/** What a client demands of a server, in Node and in browsers alike. */
import { UsageError } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { nearest } from '../util/text.ts';
import { OPTION_NAMES, readOptions } from '../verify/options.ts';
import { maxAgeMs, parsePolicy } from '../verify/policy/parse.ts';
import { refuse } from '../verify/policy/values.ts';
import type { Policy, VerifyOptions, VerifyResult } from '../verify/types.ts';

export interface Requirements extends Omit<VerifyOptions, 'channel'> {
  /** Launch digests to accept, in hex, in place of the policy's. */
  measurements?: string[];
  /** Accept genuine hardware whatever it runs, though such software may do anything with a prompt. */
  allowAnySoftware?: boolean;
  /** How long a proof lasts: a duration such as `1h`, or seconds. Defaults to the policy's `max-age`, or 10 minutes. */
  maxAge?: string | number;
  /** For getting the evidence. Defaults to 30 s. */
  timeoutMs?: number;
  /** Called after each successful attestation. If it throws, the server is refused. */
  onVerified?(result: VerifyResult, origin: string): void | Promise<void>;
}

export interface AttestedFetch {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** The result of the latest attestation that passed. */
  readonly lastResult: VerifyResult | undefined;
  /** Forgets what has been proven, and closes connections as their requests end. */
  close(): Promise<void>;
}

const FETCH_NAMES = ['measurements', 'allowAnySoftware', 'maxAge', 'onVerified'];
const COMMON_NAMES = [...OPTION_NAMES.filter((name) => name !== 'channel'), 'timeoutMs'];

/** The options that hold further options. */
const GROUPS: Record<string, string[]> = {
  tls: ['ca', 'cert', 'key'],
  trust: [
    ...['allowedDomains', 'dnssec', 'timeoutMs', 'ca', 'allowProxy', 'defaultTtlMs'],
    ...['cacheBytes', 'sigstore', 'log'],
  ],
  'trust.dnssec': ['resolvers', 'anchors'],
  'trust.sigstore': [
    ...['trustedRootFile', 'tufCacheDir', 'tufMirror', 'tufRootFile', 'offline'],
    ...['urlSuffix', 'signerUri', 'signerUriRegex'],
  ],
};
const SWITCHES = ['fallback', 'requireWebPki', 'attestEveryConnection', 'offline'];
/** Node's timers overflow beyond it. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** An option that is not known may be a misspelt demand. */
function requireKnownNames(options: object, known: string[], prefix = ''): void {
  for (const [name, value] of Object.entries(options)) {
    const path = prefix + name;
    if (!known.includes(name)) {
      throw new UsageError(`unknown option "${path}"; did you mean ${prefix}${nearest(name, known)}?`);
    }
    const group = GROUPS[path];
    if (group && isObject(value)) requireKnownNames(value, group, `${path}.`);
  }
}

/** Covers what the verifier's own `readOptions` does not know. */
export function requireValidOptions(options: object, otherNames: string[]): void {
  requireKnownNames(options, [...COMMON_NAMES, ...otherNames]);
  const { timeoutMs = 1, tls, ...others } = options as Record<string, unknown>;
  for (const name of SWITCHES) if (typeof (others[name] ?? false) !== 'boolean') refuse(name, 'expected true or false');
  if (typeof timeoutMs !== 'number' || !(timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS)) {
    refuse('timeoutMs', `expected a number of milliseconds, from 1 to ${MAX_TIMEOUT_MS}`);
  }
  // It would otherwise pass for no demand on the certificate's issuer at all.
  if (isObject(tls) && tls.ca === '') throw new UsageError('tls.ca is empty; give CAs in PEM, or leave it out');
}

/** Throws a `UsageError` for any mistake. */
export function readRequirements(options: Requirements, otherNames: string[]): { policy: Policy; lifetimeMs: number } {
  requireValidOptions(options, [...FETCH_NAMES, ...otherNames]);
  const { measurements, maxAge, ...others } = options;
  const policy = { ...parsePolicy(options.policy), ...parsePolicy({ measurements }) };
  readOptions({ ...others, policy });
  if (!policy.measurements && !policy.endorsements && options.allowAnySoftware !== true) {
    throw new UsageError(
      'say which software to trust: give measurements or a policy with endorsements, or set allowAnySoftware',
    );
  }
  return { policy, lifetimeMs: maxAgeMs(maxAge ?? policy['max-age'] ?? '10m') };
}

/** A clock that has been set back ends a proof too. */
export function isCurrent(since: number, lifetimeMs: number): boolean {
  const age = Date.now() - since;
  return age >= 0 && age < lifetimeMs;
}

export function httpsUrl(target: string | URL): URL {
  if (!URL.canParse(target)) throw new UsageError('expected a URL such as https://gate.example');
  const url = new URL(target);
  if (url.protocol === 'https:') return url;
  throw new UsageError(`only an https: URL can be attested, not ${url.protocol}//${url.host}`);
}
