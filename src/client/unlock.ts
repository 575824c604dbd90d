/** The owner's side of unlocking: prove a connection to the gate, and send the secrets that it names over it. */
import type { KeyObject } from 'node:crypto';
import { UNLOCK_PATH } from '../protocol/names.ts';
import { MAX_UNLOCK_BYTES, sealSecrets } from '../sealed/unlock.ts';
import { readPolicies } from '../trust/verify.ts';
import { UsageError } from '../util/errors.ts';
import { isObject, type JsonObject } from '../util/object.ts';
import { quoted } from '../util/text.ts';
import { fail, violation } from '../verify/core/fail.ts';
import { readRules } from '../verify/policy/rules.ts';
import { meetOne } from '../verify/policy/several.ts';
import type { Policy, VerifyResult } from '../verify/types.ts';
import { describeReply } from './endpoints.ts';
import { asVerdict, type Judge, prove, type ServerOptions } from './live.ts';
import { dialUntil } from './redial.ts';
import { requirePins } from './requirements.ts';
import { ask, inTime, type TlsConnection } from './tls.ts';

/** The gate answers once it has started, for which it may have to attest GPUs. */
const START_MS = 10 * 60_000;
/** The fields that name a chip, at AMD and at Intel. */
const CHIP_FIELDS = ['chip_id', 'ppid'];

export interface Owner {
  /** An Ed25519 public key in base64url. */
  publicKey: string;
  privateKey: KeyObject;
  secrets: Map<string, string>;
}

/** Fields may be nested or dotted. The other rules stay as written, since one field may have two of a kind. */
function withoutGpus(rules: JsonObject, prefix = ''): JsonObject | undefined {
  const kept = Object.entries(rules).flatMap(([name, value]) => {
    const field = `${prefix}${name.trim()}.`;
    const rest = field === 'data.' ? withoutGpus(value as JsonObject, field) : value;
    return rest === undefined || field.startsWith('data.gpus.') ? [] : [[name, rest]];
  });
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}

/** A locked gate has not attested its GPUs yet. Whatever the policy would settle for, secrets need the workload pinned. */
function forUnlocking({ gpus, validation_rules: rules = {}, ...policy }: Policy): Policy {
  return { ...policy, validation_rules: withoutGpus(rules), 'must-cover': 'workload' };
}

/** Each as its field and its id. A deny list pins none. */
function pinnedChips(policies: Policy[]): string[] {
  return policies
    .flatMap(({ validation_rules: rules }) => readRules(rules))
    .filter(({ field, kind }) => CHIP_FIELDS.includes(field) && ['exact_match', 'allow_list'].includes(kind))
    .flatMap(({ field, values }) => values.map((id) => `${field} ${id}`));
}

/**
 * The host can start the same image on a machine that it has broken into, and lead an unattended command there. So a
 * chip that is not yet `known` joins them only at the first try, while the owner is there, and only if its gate is
 * locked. Anybody can start a gate that is not.
 */
function admitChip(
  { claims: { platform_data: fields }, data }: VerifyResult,
  known: Set<string>,
  isFirst: boolean,
): void {
  // A host can mask an id with zeros.
  const field = CHIP_FIELDS.find((name) => /[^0]/.test(String(fields[name] ?? '')));
  if (!field) violation('this evidence names no chip, so --watch could not tell one machine from another');
  const chip = `${field} ${fields[field]}`;
  if (known.has(chip)) return;
  if (!isFirst)
    violation(
      `the gate has moved to the ${chip}; if you expected that, pin it in the policy, or start the command again`,
    );
  if (data?.locked === undefined)
    violation(`the gate is not locked, so to watch it, pin its ${field} in the policy; this one has ${fields[field]}`);
  known.add(chip);
}

async function messageFor({ data = {}, hpke_key: key }: VerifyResult, owner: Owner): Promise<string> {
  const { owner: expected, secrets: names } = isObject(data.locked) ? data.locked : {};
  if (!key || !Array.isArray(names)) fail('unsupported', 'the gate is locked in a way that this release does not know');
  if (expected !== owner.publicKey) {
    throw new UsageError(
      `the gate's secrets.owner-public-key is ${quoted(expected)}, not the signer's ${owner.publicKey}`,
    );
  }
  const missing = names.filter((name) => !owner.secrets.has(name));
  if (missing.length > 0) throw new UsageError(`the gate needs secrets that the file lacks: ${missing.join(', ')}`);
  const asked = new Map([...owner.secrets].filter(([name]) => names.includes(name)));
  const recipient = { hpke_key: key, config_digest: String(data.config_digest) };
  const message = await sealSecrets(asked, recipient, owner.privateKey);
  if (message.length <= MAX_UNLOCK_BYTES) return message;
  throw new UsageError(`the sealed secrets are over the ${MAX_UNLOCK_BYTES} bytes that a gate takes`);
}

export interface Unlocker {
  /** Verifies the gate and unlocks it. Resolves to whether it was locked. */
  unlock(): Promise<boolean>;
  /** Whether a later try could succeed, since a chip is pinned or has been met. */
  knowsChip(): boolean;
}

/** With `watching`, it may unlock again and again, and keeps to known chips. */
export function createUnlocker(url: URL, options: ServerOptions, owner: Owner, watching: boolean): Unlocker {
  const written = readPolicies(options);
  requirePins(written, 'give a --policy that covers the workload, as "teegate measure" writes it');
  const judge: Judge = (verifyWith) => meetOne(written.map(forUnlocking), verifyWith);
  const chips = new Set(pinnedChips(written));
  let isFirst = true;
  /** A locked gate always has a new certificate, so this one needs no evidence again. */
  let serving: Buffer | undefined;

  async function unlock(connection: TlsConnection): Promise<boolean> {
    if (serving?.equals(connection.certificate)) return false;
    const { result } = await prove(url, connection, { ...options, fallback: false }, { judge, absent: [] });
    if (watching) admitChip(result, chips, isFirst);
    isFirst = false;
    if (result.data?.locked === undefined) {
      serving = connection.certificate;
      return false;
    }
    const message = await messageFor(result, owner);
    const reply = await inTime({ timeoutMs: START_MS }, () => ask(connection, url, UNLOCK_PATH, message));
    if (reply.status === 204) return true;
    const problem = describeReply(UNLOCK_PATH, reply);
    if (reply.status === 400) throw new UsageError(problem);
    return fail(reply.status === 503 ? 'collateral-unavailable' : 'unsupported', problem);
  }
  const tryOnce = (): Promise<boolean> =>
    dialUntil(url, options, (connection) => unlock(connection).finally(() => connection.socket.destroy())).catch(
      (cause: unknown) => {
        isFirst = false;
        throw asVerdict(cause, `cannot unlock ${url.host}`);
      },
    );
  return { unlock: tryOnce, knowsChip: () => chips.size > 0 };
}
