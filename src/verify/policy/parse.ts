import { isPlainObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import {
  describeValue,
  findName,
  isBlank,
  oneKeyOf,
  oneOf,
  readCount,
  readHex,
  readList,
  readText,
  readWrittenList,
  refuse,
} from '../../util/typed.ts';
import { parseDuration } from '../../util/units.ts';
import { TCB_STATUSES } from '../intel/statuses.ts';
import { LABELS, PLATFORMS } from '../platforms.ts';
import type { EndorsementPolicy, GpuPolicy, Layer, PlatformLabel, Policy } from '../types.ts';
import { GPU_LISTS } from './gpus.ts';
import { readRules } from './rules.ts';

/** The only empty list of launch digests that is no mistake: what two lists leave that have none in common. */
export const NO_COMMON_DIGEST: string[] = [];

/** An empty list could mean "anything" or "nothing", and a template that failed to fill must not mean "anything". */
function choices(read: (value: unknown, where: string) => string): (value: unknown, where: string) => string[] {
  return (value, where) => {
    const list = readList(value);
    if (list.length === 0) refuse(where, 'the list is empty; name at least one value, or leave the key out');
    return list.map((one) => read(one, where));
  };
}

function readMapping(value: unknown, where: string): JsonObject {
  return isPlainObject(value) ? value : refuse(where, `expected keys and values, found ${describeValue(value)}`);
}

function readPlatform(value: unknown, where: string): string {
  const label = findName(value, Object.keys(LABELS) as PlatformLabel[]);
  if (label && !(label in PLATFORMS)) refuse(where, `no signature proves "${label}"; use "${LABELS[label]}"`);
  return oneOf(value, Object.keys(PLATFORMS), where, 'platform');
}

const readDigests = choices((value, where) => readHex(value, where, [32, 48]));

function advisories(form: RegExp, example: string): (value: unknown, where: string) => string[] {
  return (value, where) =>
    readWrittenList(value, where).map((one) => {
      const id = readText(one, where).toUpperCase();
      return form.test(id) ? id : refuse(where, `expected an id like ${example}, found ${quoted(id)}`);
    });
}

export function maxAgeMs(value: unknown, where = 'max-age'): number {
  const duration = typeof value === 'object' ? undefined : parseDuration(String(value));
  return duration || refuse(where, `expected a duration above zero such as 5m, found ${quoted(value)}`);
}

/** Checked, and kept as written for messages. */
function readMaxAge(value: unknown, where: string): string | number {
  maxAgeMs(value, where);
  return value as string | number;
}

function readEndorsements(value: unknown, where: string): EndorsementPolicy {
  const object = readMapping(value, where);
  for (const key of Object.keys(object)) oneKeyOf(key, ['repository', 'workflow', 'issuer', 'max-age'], where);
  return {
    repository: readText(object.repository, `${where}.repository`),
    workflow: readText(object.workflow, `${where}.workflow`),
    ...('issuer' in object && { issuer: readText(object.issuer, `${where}.issuer`) }),
    ...('max-age' in object && { 'max-age': readMaxAge(object['max-age'], `${where}.max-age`) }),
  };
}

function layers<Name extends Layer>(...names: Name[]): (value: unknown, where: string) => Name {
  return (value, where) => oneOf(value, names, where, 'layer');
}

function readGpuText(value: unknown, where: string): string {
  if (typeof value === 'number') refuse(where, `expected text, found the number ${value}; put it in quotes`);
  return readText(value, where);
}

/** A key with nothing after it still demands a GPU. */
function readGpus(value: unknown, where: string): GpuPolicy {
  const given = isBlank(value) ? {} : readMapping(value, where);
  const keys = ['min-count', ...Object.keys(GPU_LISTS)];
  const policy: JsonObject = {};
  for (const name of new Set([...Object.keys(given), ...keys.filter((key) => key in given)])) {
    const key = oneKeyOf(name, keys, where);
    const read = key === 'min-count' ? readCount : choices(readGpuText);
    if (given[name] !== undefined) policy[key] = read(given[name], `${where}.${key}`);
  }
  if (policy['min-count'] === 0) refuse(`${where}.min-count`, 'expected 1 or more; leave gpus out to demand none');
  return policy;
}

const READERS: { [Key in keyof Required<Policy>]: (value: unknown, where: string) => Policy[Key] } = {
  platforms: choices(readPlatform),
  measurements: (value, where) => (value === NO_COMMON_DIGEST ? NO_COMMON_DIGEST : readDigests(value, where)),
  'tcb-status': choices((value, where) => oneOf(value, TCB_STATUSES, where, 'status')),
  'deny-advisories': advisories(/^INTEL-[A-Z]+-\d{5,}$/, 'INTEL-SA-00615'),
  'allow-advisories': advisories(/^AMD-SB-\d{4,}$/, 'AMD-SB-3020'),
  'max-age': readMaxAge,
  endorsements: readEndorsements,
  'must-cover': layers('firmware', 'kernel', 'workload'),
  'pins-cover': layers('kernel', 'workload'),
  gpus: readGpus,
  validation_rules: (value, where) => {
    if (readRules(value).length === 0) refuse(where, 'it is empty; write at least one rule, or leave the key out');
    return value as JsonObject;
  },
  metadata: (value, where) => (isBlank(value) ? {} : readMapping(value, where)),
};

export const POLICY_KEYS: string[] = Object.keys(READERS);

/**
 * Checks a policy, so that a mistake in it shows before any evidence arrives.
 *
 * @example
 * ```js
 * const policy = parsePolicy({ platforms: ['snp'], validation_rules: { current_tcb: { snp: { min_value: 24 } } } });
 * ```
 *
 * @param value A policy from a file, a config or a program.
 * @throws {UsageError} If a key or a value is bad. For an unknown name, the message gives any valid one that is near.
 */
export function parsePolicy(value: unknown): Policy {
  const policy: JsonObject = {};
  const given = readMapping(value ?? {}, 'policy');
  for (const name of new Set([...Object.keys(given), ...POLICY_KEYS.filter((key) => key in given)])) {
    const member = given[name];
    const key = oneKeyOf(name, POLICY_KEYS, 'policy') as keyof Policy;
    if (member !== undefined) policy[key] = READERS[key](member, key);
  }
  return policy;
}
