import fc from 'fast-check';
import { expect, it } from 'vitest';
import { attestationServerLayer } from '../../src/config/attestation-server.ts';
import { setValue } from '../../src/config/layer.ts';
import { configFrom, resolveConfig } from '../../src/config/resolve.ts';
import { SETTINGS } from '../../src/config/schema.ts';
import { yamlLayer } from '../../src/config/yaml.ts';
import { seeded } from '../support/property.js';

/** Anything but success or a usage error would reach the user as a crash. */
async function endsCleanly(load) {
  expect(
    await (async () => load())().then(
      () => 'UsageError',
      (error) => (error.code === 'usage' ? 'UsageError' : error),
    ),
  ).toBe('UsageError');
}

const names = [...SETTINGS.keys()].filter((name) => name !== 'revoked-keys-file');

it('takes or cleanly refuses any value for any setting', async () => {
  const property = fc.asyncProperty(
    fc.constantFrom(...names),
    fc.oneof(fc.jsonValue(), fc.string({ unit: 'binary' }), fc.webUrl()),
    (name, value) => {
      const settings = { 'upstream-port': 1 };
      setValue(settings, name, value);
      return endsCleanly(() => configFrom(settings));
    },
  );
  await fc.assert(property, seeded(2000));
});

it.each(['? <<: ', '{ { <<: 1 }: 1, a: 1 }'])('cleanly refuses %j, whose key is a bad merge', async (source) => {
  await expect((async () => resolveConfig([yamlLayer(source, 'f')], 'f'))()).rejects.toMatchObject({
    name: 'UsageError',
  });
});

it('takes or cleanly refuses any YAML or TOML text', async () => {
  const pieces = [
    'upstream-port',
    'paths',
    'limits',
    'server',
    'port',
    ': ',
    '\n',
    '  ',
    '- ',
    '[',
    ']',
    '{',
    '}',
    '&a ',
    '*a',
    '<<',
    '!!set ',
    '"',
    '1',
    '/',
    '? ',
    '#',
    '=',
    '.',
    '---',
  ];
  const text = fc.array(fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...pieces) }, fc.string({ unit: 'binary' })), {
    size: 'medium',
  });
  const property = fc.asyncProperty(text, async (parts) => {
    const source = parts.join('');
    await endsCleanly(() => resolveConfig([yamlLayer(source, 'f')], 'f'));
    await endsCleanly(() => resolveConfig([attestationServerLayer({ path: 'f', source }, {})], 'f'));
  });
  await fc.assert(property, seeded(1000));
});
