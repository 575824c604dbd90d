/** What a client demands of a server, in Node and in browsers alike. */
import { UsageError } from '../util/errors.ts';
import { type OptionTable, tableOf } from '../util/options.ts';
import { refuse } from '../util/typed.ts';
import { Checklist } from '../verify/checklist.ts';
import { fail } from '../verify/core/fail.ts';
import { readOptions, VERIFY_OPTIONS } from '../verify/options.ts';
import { pinsSoftware, requireFitToSend, withMeasurements } from '../verify/policy/coverage.ts';
import { maxAgeMs, parsePolicy } from '../verify/policy/parse.ts';
import { meetOne, parsePolicies } from '../verify/policy/several.ts';
import type { Policy, VerifyOptions, VerifyResult } from '../verify/types.ts';
import type { OnReceipt } from './receipts.ts';

export interface Requirements extends Omit<VerifyOptions, 'channel' | 'bodies'> {
  /** Launch digests to accept, in hex. If a policy lists some too, the server's must be on both lists. */
  measurements?: string[];
  /** Accept genuine hardware whatever it runs, though such software may do anything with a prompt. */
  allowAnySoftware?: boolean;
  /** How long a proof lasts: a duration such as `1h`, or seconds. Defaults to the least `max-age`, or 10 minutes. */
  maxAge?: string | number;
  /** For connecting, and for each request for evidence. Defaults to 30 s. */
  timeoutMs?: number;
  /** Called after each successful attestation. If it throws, the server is refused. */
  onVerified?(result: VerifyResult, origin: string): void | Promise<void>;
  /** Asks for receipts, and is given each one that holds, to keep as JSON, and what it states. If it throws, the reply fails. */
  onReceipt?: OnReceipt;
}

/** A `fetch` that sends requests only to servers that it has verified. */
export interface AttestedFetch {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** The result of the latest attestation that passed. */
  readonly lastResult: VerifyResult | undefined;
  /** Forgets what has been proven, and closes connections as their requests end. */
  close(): Promise<void>;
}

const { channel, bodies, ...EVIDENCE_OPTIONS } = VERIFY_OPTIONS;

export const REQUIREMENTS: OptionTable<Requirements> = {
  ...EVIDENCE_OPTIONS,
  ...tableOf(['measurements', 'maxAge', 'timeoutMs']),
  ...tableOf(['onVerified', 'onReceipt'], 'function'),
  allowAnySoftware: 'switch',
};

/** Node's timers overflow beyond it. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export function checkTimeout(timeoutMs: unknown = 1): void {
  if (typeof timeoutMs === 'number' && timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS) return;
  refuse('timeoutMs', `expected a number of milliseconds, from 1 to ${MAX_TIMEOUT_MS}`);
}

/** Throws a `UsageError` for a mistaken value. Each policy is narrowed to `measurements`. */
export function readRequirements(options: Requirements): { policies: Policy[]; lifetimeMs: number } {
  const { measurements, maxAge, timeoutMs, policy, ...others } = options;
  const digests = parsePolicy({ measurements }).measurements;
  const policies = parsePolicies(policy).map((one) => withMeasurements(one, digests));
  checkTimeout(timeoutMs);
  readOptions(others);
  if (options.allowAnySoftware !== true) {
    requirePins(policies, 'give measurements or a policy with endorsements or must-cover, or set allowAnySoftware');
  }
  return { policies, lifetimeMs: Math.min(...policies.map((one) => maxAgeMs(maxAge ?? one['max-age'] ?? '10m'))) };
}

/** One policy that pins nothing would make the others pointless. */
export function requirePins(policies: Policy[], advice: string): void {
  const loose = policies.findIndex((policy) => !pinsSoftware(policy));
  if (loose < 0) return;
  throw new UsageError(`say which software to trust${policies.length > 1 ? ` in policy ${loose + 1}` : ''}: ${advice}`);
}

/** Resolves to the result for the first policy that is met, and that pins enough for the server to be sent a prompt. */
export function verifyToSend(
  policies: Policy[],
  { allowAnySoftware }: Requirements,
  verifyWith: (policy: Policy) => Promise<VerifyResult>,
): Promise<VerifyResult> {
  return meetOne(policies, async (policy) => {
    const result = await verifyWith(policy);
    if (result.data?.locked !== undefined) {
      fail(
        'collateral-unavailable',
        'nothing is sent, because the gate is locked until its owner runs "teegate unlock"',
      );
    }
    if (allowAnySoftware || policy['must-cover']) return result;
    const list = new Checklist();
    list.checks.push(...result.checks);
    for (const machine of [result, ...(result.others ?? [])])
      await list.check('must-cover', () => requireFitToSend(machine));
    const error = list.verdict();
    if (error) throw Object.assign(error, { partial: { ...result, verified: false } });
    return result;
  });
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
