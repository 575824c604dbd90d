/** What every `measure` command does with its values: print them, and write a policy and an endorsement. */

import { writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { stringify } from 'yaml';
import type { MeasuredEvent } from '../../measure/events.ts';
import { endorseRegisters } from '../../trust/endorsements/document.ts';
import { codeOf, messageOf, UsageError } from '../../util/errors.ts';
import { PLATFORMS } from '../../verify/platforms.ts';
import type { Layer, Platform, Policy } from '../../verify/types.ts';
import { note, print, printJson, table } from './print.ts';

export interface OutputFlags {
  json?: boolean;
  writePolicy?: string;
  writeEndorsement?: string;
  pinsCover?: Policy['pins-cover'];
}

export interface Computed {
  platform: Platform;
  /** Under the names that policy rules use. */
  registers: Record<string, string>;
  /** How far the registers are known to reach. */
  reach: Layer;
  /** For the registers whose event log a verifier can read. */
  events?: Record<string, MeasuredEvent[]>;
}

interface Values {
  launch_digest?: string;
  rt_mr1?: string;
  rt_mr2?: string;
  pcrs?: Record<number, string>;
  compose_hash?: string;
}

/** The values other than the launch digest, under the names that policy rules use. */
export function registersIn({ rt_mr1, rt_mr2, pcrs = {}, compose_hash: app }: Values): Record<string, string> {
  const numbered = Object.entries(pcrs).map(([index, hex]) => [`pcrs.${index}`, hex]);
  return {
    ...(rt_mr1 && rt_mr2 && { rt_mr1, rt_mr2 }),
    ...Object.fromEntries(numbered),
    ...(app && { 'events.compose-hash': app }),
  };
}

function coverOf({ reach }: Computed, { pinsCover }: OutputFlags): Policy['pins-cover'] {
  if (reach !== 'firmware') return pinsCover ?? reach;
  if (pinsCover) throw new UsageError(`--pins-cover ${pinsCover}: only the firmware was measured; give the kernel too`);
  note('these pins cover only the firmware, which could start any kernel');
  return undefined;
}

function policyText({ platform, registers, events }: Computed, cover: Policy['pins-cover'], path: string): string {
  const { [PLATFORMS[platform].launch]: launch, ...rules } = registers;
  const { app } = PLATFORMS[platform];
  // `must-cover: kernel` would tell a client to send to whichever app the guest has measured.
  const demand = cover === 'kernel' && app && !rules[app.rule] ? undefined : cover;
  const policy: Policy = {
    platforms: [platform],
    ...(launch && { measurements: [launch] }),
    ...(Object.keys(rules).length > 0 && { validation_rules: rules }),
    ...(cover && { 'pins-cover': cover }),
    ...(demand && { 'must-cover': demand }),
    ...(events && { metadata: { events } }),
  };
  return /\.json$/i.test(path) ? `${JSON.stringify(policy, null, 2)}\n` : stringify(policy);
}

async function save(path: string, text: string): Promise<void> {
  await writeFile(path, text).catch((cause: unknown) => {
    throw new UsageError(`cannot write ${path}: ${codeOf(cause) ?? messageOf(cause)}`, { cause });
  });
}

/** Whether a file is to be written. */
export function writes({ writePolicy, writeEndorsement }: OutputFlags): boolean {
  return writePolicy !== undefined || writeEndorsement !== undefined;
}

async function writePins(pins: Computed, flags: OutputFlags): Promise<void> {
  const { writePolicy: policy, writeEndorsement: endorsement } = flags;
  if (policy && endorsement && resolve(policy) === resolve(endorsement)) {
    throw new UsageError('--write-policy and --write-endorsement name the same file');
  }
  const cover = coverOf(pins, flags);
  if (policy !== undefined) await save(policy, policyText(pins, cover, policy));
  if (endorsement !== undefined) {
    await save(endorsement, endorseRegisters(pins.platform, pins.registers, cover));
  }
}

/** Prints nothing unless the files that were asked for are written. */
export async function deliver(values: Values, pins: Computed | undefined, flags: OutputFlags): Promise<void> {
  if (pins && writes(flags)) await writePins(pins, flags);
  if (flags.json) return printJson(values);
  const { launch_digest } = values;
  print(table(Object.entries({ ...(launch_digest && { launch_digest }), ...registersIn(values) }), '').join('\n'));
}
