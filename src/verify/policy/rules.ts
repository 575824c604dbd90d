/** sev_pytools' `validation_rules`, for the fields of every platform. */

import { fromHex } from '../../util/bytes.ts';
import { isObject, isPlainObject } from '../../util/object.ts';
import { didYouMean, isSlip, nearest, quoted } from '../../util/text.ts';
import {
  describeValue,
  isBlank,
  oneKeyOf,
  oneOf,
  readBoolean,
  readCount,
  readHex,
  readText,
  readWrittenList,
  refuse,
  toBoolean,
} from '../../util/typed.ts';
import type { Fault } from '../errors.ts';
import type { EvidenceFields, Proven } from '../evidence.ts';
import { FIELDS, type FieldType } from './fields.ts';

type Value = string | number | boolean;

const KINDS = {
  exact_match: { says: 'be', holds: (found: Value, wanted: Value[]): boolean => wanted.includes(found) },
  boolean: { says: 'be', holds: (found: Value, wanted: Value[]): boolean => wanted.includes(found) },
  min_value: { says: 'be at least', holds: (found: Value, [min]: Value[]): boolean => Number(found) >= Number(min) },
  max_value: { says: 'be at most', holds: (found: Value, [max]: Value[]): boolean => Number(found) <= Number(max) },
  allow_list: { says: 'be one of', holds: (found: Value, wanted: Value[]): boolean => wanted.includes(found) },
  deny_list: { says: 'not be any of', holds: (found: Value, denied: Value[]): boolean => !denied.includes(found) },
};

export interface Rule {
  field: string;
  kind: keyof typeof KINDS;
  type: FieldType;
  values: Value[];
}

const MAX_FIELDS = 500;
const MAX_FIELD_LENGTH = 256;
/** A dstack app may log events of any name. */
const EVENT = /^events\.[^:]{1,128}$/;

function readValue(value: unknown, { type, sizes, choices }: FieldType, where: string): Value {
  if (choices) return oneOf(readText(value, where), choices, where, 'value');
  if (type === 'hex') return readHex(value, where, sizes);
  if (type === 'any') return typeof value === 'number' || typeof value === 'boolean' ? value : readText(value, where);
  return { number: readCount, boolean: readBoolean, text: readText }[type](value, where);
}

function readRule(field: string, given: FieldType, name: string, value: unknown): Rule {
  const where = `validation_rules.${field}`;
  const kind = oneKeyOf(name, Object.keys(KINDS), where, 'rule') as Rule['kind'];
  const needed = kind.endsWith('_value') ? 'number' : kind === 'boolean' ? 'boolean' : undefined;
  const type: FieldType = needed && given.type === 'any' ? { type: needed } : given;
  if (needed && type.type !== needed) {
    refuse(where, `${kind} needs a field that is ${needed === 'number' ? 'a number' : 'true or false'}`);
  }
  const values = kind.endsWith('_list') ? readWrittenList(value, `${where}.${kind}`) : [value];
  if (kind === 'allow_list' && values.length === 0) refuse(where, 'an empty allow_list would refuse everything');
  return { field, kind, type, values: values.map((one) => readValue(one, type, `${where}.${kind}`)) };
}

/** `undefined` for a group of fields. `data` may have members of any name, unless it is nearly one of a gate's. */
function typeOf(field: string, value: unknown): FieldType | undefined {
  const type = FIELDS.get(field);
  if (type) return type;
  if (EVENT.test(field)) return { type: 'hex' };
  const names = [...FIELDS.keys()];
  if (names.some((known) => known.startsWith(`${field}.`))) return undefined;
  const allowed = [...names, ...names.map((known) => known.split('.')[0] ?? '')];
  const meant = nearest(field, allowed) ?? '';
  const nearMiss = meant.startsWith('data.') && isSlip(field.slice(5), meant.slice(5));
  if (!field.startsWith('data.') || field.length > MAX_FIELD_LENGTH || nearMiss) {
    refuse('validation_rules', `unknown field ${quoted(field)}${didYouMean(field, allowed)}`);
  }
  const namesRule = (key: string): boolean => Object.keys(KINDS).some((kind) => isSlip(key, kind));
  return isObject(value) && !Object.keys(value).some(namesRule) ? undefined : { type: 'any' };
}

/** Field names may be nested or dotted. A bare value means `exact_match`. */
export function readRules(rules: unknown, prefix = '', seen = { fields: 0 }): Rule[] {
  const where = `validation_rules.${prefix}`.slice(0, -1);
  if (isBlank(rules) && !prefix) return [];
  if (!isPlainObject(rules)) refuse(where, `expected fields, found ${describeValue(rules)}`);
  if (prefix && Object.keys(rules).length === 0) refuse(where, 'expected at least one field');
  return Object.entries(rules).flatMap(([name, value]) => {
    const field = prefix + name.trim();
    if (++seen.fields > MAX_FIELDS) refuse('validation_rules', `expected at most ${MAX_FIELDS} fields`);
    const type = typeOf(field, value);
    if (!type) return readRules(value, `${field}.`, seen);
    const entries = Object.entries(isObject(value) ? value : { exact_match: value });
    if (entries.length === 0) refuse(`validation_rules.${field}`, 'expected at least one rule');
    return entries.map(([kind, operand]) => readRule(field, type, kind, operand));
  });
}

/** A field's value, if the evidence has it in the form that the rule expects. */
function find({ field, type: { type, sizes, choices } }: Rule, fields: EvidenceFields): Value | undefined {
  const member = (node: unknown, name: string): unknown =>
    typeof node === 'object' && node && Object.hasOwn(node, name) ? (node as EvidenceFields)[name] : undefined;
  const found = (EVENT.test(field) ? ['events', field.slice('events.'.length)] : field.split('.')).reduce(
    member,
    fields,
  );
  if (typeof found === 'number' || typeof found === 'boolean') {
    return type === 'any' || type === typeof found ? found : undefined;
  }
  if (typeof found !== 'string' || type === 'number' || type === 'boolean') return undefined;
  if (type !== 'hex') return choices?.includes(found) === false ? undefined : found;
  return fromHex(found) && sizes?.includes(found.length / 2) !== false ? found.toLowerCase() : undefined;
}

/** A policy file holds only text, so a value for a member of unknown type is read as that member turns out to be. */
function sameTypeAs(found: Value, value: Value): Value | undefined {
  if (typeof found === 'boolean') return toBoolean(value);
  if (typeof found === 'number')
    return typeof value === 'boolean' || Number.isNaN(Number(value)) ? undefined : Number(value);
  const text = String(value);
  return fromHex(found) && text.toLowerCase() === found.toLowerCase() ? found : text;
}

/** Whether the rule holds, and a sentence that says why. A field that the evidence lacks meets no rule. */
export function evaluate(
  rule: Rule,
  fields: EvidenceFields,
  masked: Proven['masked'] = {},
): [boolean, string, Fault['difference']?] {
  const { field, kind, values } = rule;
  const found = find(rule, fields);
  const demand = `${field} must ${KINDS[kind].says} ${values.join(', ')}`;
  if (found === undefined) {
    const lack = EVENT.test(field)
      ? 'has no event log in which that event occurs exactly once'
      : 'does not prove that field';
    return [false, `${demand}, but this evidence ${lack}`];
  }
  if (kind === 'deny_list' && values.length > 0 && field in masked) {
    const hidden = masked[field];
    if (hidden === undefined) return [false, `${demand}, but the host has masked that field`];
    if (values.includes(hidden)) return [false, `${demand}, found ${hidden} behind the host's mask`];
  }
  const wanted = values.flatMap((value) => sameTypeAs(found, value) ?? []);
  if (wanted.length < values.length) return [false, `${demand}, but that field is a ${typeof found}`];
  if (KINDS[kind].holds(found, wanted)) return [true, `${field} is ${found}`];
  const pins = ['exact_match', 'boolean', 'allow_list'].includes(kind);
  const difference = pins ? { field, expected: wanted.map(String), found: String(found) } : undefined;
  return [false, `${demand}, found ${found}`, difference];
}
