/** sev_pytools' `validation_rules`, for the fields of every platform. */

import { isObject } from '../../util/object.ts';
import { quoted } from '../core/fail.ts';
import type { Fields } from '../evidence.ts';
import { FIELDS, type FieldType } from './fields.ts';
import { isBlank, oneOf, readBoolean, readCount, readHex, readList, readText, refuse } from './values.ts';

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
  values: Value[];
}

function readValue(value: unknown, { type, sizes, choices }: FieldType, where: string): Value {
  if (choices) return oneOf(readText(value, where), choices, where, 'value');
  if (type === 'hex') return readHex(value, where, sizes);
  return { number: readCount, boolean: readBoolean, text: readText }[type](value, where);
}

function readRule(field: string, type: FieldType, name: string, value: unknown): Rule {
  const where = `validation_rules.${field}`;
  const kind = oneOf(name, Object.keys(KINDS), where, 'rule') as Rule['kind'];
  if (kind.endsWith('_value') && type.type !== 'number') refuse(where, `${kind} needs a field that is a number`);
  if (kind === 'boolean' && type.type !== 'boolean') refuse(where, 'boolean needs a field that is true or false');
  const values = kind.endsWith('_list') ? readList(value) : [value];
  if (kind === 'allow_list' && values.length === 0) refuse(where, 'an empty allow_list would refuse everything');
  return { field, kind, values: values.map((one) => readValue(one, type, `${where}.${kind}`)) };
}

/** Field names may be nested or dotted. A bare value means `exact_match`. */
export function readRules(rules: unknown, prefix = ''): Rule[] {
  if (isBlank(rules) && !prefix) return [];
  if (!isObject(rules)) refuse(`validation_rules.${prefix}`.slice(0, -1), `expected fields, found ${quoted(rules)}`);
  return Object.entries(rules).flatMap(([name, value]) => {
    const field = prefix + name.trim();
    const type = FIELDS.get(field);
    if (!type) {
      const groups = [...FIELDS.keys()].map((known) => known.split('.')[0] ?? '');
      return readRules(value, `${oneOf(field, [...FIELDS.keys(), ...groups], 'validation_rules', 'field')}.`);
    }
    const entries = Object.entries(isObject(value) ? value : { exact_match: value });
    if (entries.length === 0) refuse(`validation_rules.${field}`, 'expected at least one rule');
    return entries.map(([kind, operand]) => readRule(field, type, kind, operand));
  });
}

/** Whether the rule holds, and a sentence that says why. A field that the evidence lacks meets no rule. */
export function evaluate({ field, kind, values }: Rule, fields: Fields): [boolean, string] {
  const found = field.split('.').reduce<unknown>((node, name) => (isObject(node) ? node[name] : undefined), fields);
  const demand = `${field} must ${KINDS[kind].says} ${values.join(', ')}`;
  if (typeof found !== 'string' && typeof found !== 'number' && typeof found !== 'boolean') {
    return [false, `${demand}, but this evidence does not prove that field`];
  }
  return KINDS[kind].holds(found, values) ? [true, `${field} is ${found}`] : [false, `${demand}, found ${found}`];
}
