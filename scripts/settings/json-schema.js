/**
 * The config's JSON Schema, in draft 7, which every editor reads. It catches unknown keys and values of the wrong form.
 * Only `teegate check` knows which settings conflict. Any setting may be null, which is an empty value in YAML.
 */
import { typedDefault } from './values.js';

/** The gate reads a quoted number as a number. */
const DECIMAL = '^[0-9][0-9_]*(\\.[0-9]*)?$';
const AMOUNT = '[0-9]+(\\.[0-9]+)?';

const plain = (markdown) => markdown.replace(/\[([^\]]+)\]\([^)]+\)/g, '$1').replaceAll('**', '');

function orEmpty(schema) {
  if (schema.anyOf) return { anyOf: [...schema.anyOf, { type: 'null' }] };
  return schema.enum ? { enum: [...schema.enum, null] } : { ...schema, type: [schema.type, 'null'].flat() };
}

export function jsonSchema(settings, { FORMS, isSetting }) {
  const BY_FORM = {
    // JSON Schema has no flags for a pattern.
    text: ({ pattern }) =>
      pattern && !pattern.flags ? { type: 'string', pattern: pattern.source } : { type: ['string', 'number'] },
    flag: () => ({ enum: [true, false, 'true', 'false', 'yes', 'no', 'on', 'off'] }),
    integer: ({ min, max }) => ({ type: ['integer', 'string'], minimum: min, maximum: max, pattern: DECIMAL }),
    rate: () => ({ type: ['number', 'string'], minimum: 0, pattern: DECIMAL }),
    duration: () => ({ type: ['number', 'string'], minimum: 0, pattern: `^(${AMOUNT}|(${AMOUNT} ?(ms|[smhd]) ?)+)$` }),
    size: () => ({ type: ['number', 'string'], minimum: 0, pattern: `^${AMOUNT} ?(([kKmMgG]i?)?[bB])?$` }),
    choice: ({ names }) => ({ enum: names }),
    mapping: ({ names }) => ({ type: 'object', ...(names && { propertyNames: { enum: names } }) }),
    list({ item, max }) {
      const array = { type: 'array', maxItems: max, items: valuesOf(item) };
      const { type, shorthand } = FORMS.get(item) ?? {};
      if (type === 'entry' && !shorthand) return array;
      return { anyOf: [array, valuesOf(item), { type: 'string', pattern: ',' }] };
    },
    entry({ keys, required, shorthand }) {
      // A list's entries reload with the list or not at all.
      const own = Object.entries(keys).map(([name, setting]) => [name, { ...setting, reloads: undefined }]);
      const entry = { ...objectOf(Object.fromEntries(own)), required: [required] };
      return shorthand ? { anyOf: [entry, valuesOf(keys[required].kind)] } : entry;
    },
  };

  function valuesOf(kind) {
    const form = FORMS.get(kind) ?? { type: 'text' };
    return BY_FORM[form.type](form);
  }

  function described(setting) {
    const { about, unset, reloads, kind, secret } = setting;
    const sentences = [about, unset && `Default: ${unset}.`, reloads && 'SIGHUP reloads it.'];
    const description = plain(sentences.filter(Boolean).join(' '));
    // A credential may also be `secret:NAME`.
    const values = secret ? BY_FORM.text({}) : valuesOf(kind);
    return { description, default: typedDefault(setting, FORMS.get(kind)), ...orEmpty(values) };
  }

  function objectOf(table) {
    const properties = Object.entries(table).map(([name, entry]) => [
      name,
      isSetting(entry) ? described(entry) : orEmpty(objectOf(entry)),
    ]);
    return { type: 'object', additionalProperties: false, properties: Object.fromEntries(properties) };
  }

  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    $comment: 'Generated from src/config/settings/ by "npm run settings".',
    title: 'A teegate config',
    ...objectOf(settings),
  };
}
