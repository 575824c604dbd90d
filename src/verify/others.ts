/** A wrapper with several quotes passes only if each does, and claims no more than holds for all. */

import { fromHex } from '../util/bytes.ts';
import type { Checklist } from './checklist.ts';
import { VerificationError } from './errors.ts';
import { within } from './faults.ts';
import type { Input } from './input/types.ts';
import type { ParsedOptions } from './options.ts';
import type { BoundValues, VerifyResult } from './types.ts';

/** The connection ends in the first machine, so of the channel only the nonce is asked of the others. */
export function settingsForOther({ role }: Input, settings: ParsedOptions, first: BoundValues): ParsedOptions {
  const { channel, reportData } = settings;
  const asked = { ...settings, channel: channel?.nonce && { nonce: channel.nonce } };
  if (role !== 'annex' || !reportData) return asked;
  // An annex has report data of its own. It is as fresh as the expected one if it has the nonce that this binds.
  return { ...asked, reportData: undefined, channel: { nonce: fromHex(first.nonce ?? '') } };
}

/** Notes the outcome of a verification inside another as one check. `label` goes before each line of a failure. */
export async function checkNested(
  list: Checklist,
  name: string,
  label: string,
  verify: () => Promise<VerifyResult>,
): Promise<VerifyResult | VerificationError> {
  try {
    const verified = await verify();
    list.pass(name, `${verified.platform} ${verified.claims.launch_digest}`);
    return verified;
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    list.record(name, within(label, error));
    return error;
  }
}

/** Runs `verify` on each further quote, notes its outcome, and makes `result` say what holds for them all. */
export async function checkOthers<T extends { member?: string }>(
  others: T[],
  verify: (other: T) => Promise<VerifyResult>,
  result: VerifyResult,
  list: Checklist,
): Promise<void> {
  if (others.length === 0) return;
  result.others = [];
  for (const other of others) {
    const place = other.member || 'the top level';
    const verified = await checkNested(list, `quote:${place}`, place, () => verify(other));
    if (verified instanceof VerificationError) {
      result.covers = [];
      if (verified.code === 'collateral-unavailable') continue;
      return;
    }
    result.others.push(verified);
    result.simulated ||= verified.simulated;
    result.covers = result.covers.filter((layer) => verified.covers.includes(layer));
    result.pinned = result.pinned.filter((field) => verified.pinned.includes(field));
    result.unverified = [...new Set([...result.unverified, ...verified.unverified])];
    for (const kind of ['gpus', 'switches'] as const) {
      const known = result[kind] ?? [];
      const more = verified[kind]?.filter(({ serial }) => !known.some((device) => device.serial === serial));
      if (more) result[kind] = [...known, ...more];
    }
  }
}
