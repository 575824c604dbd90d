/** A name is suggested only if it is near to what was typed, and would be accepted in its place. */
import { expect, it } from 'vitest';
import { startGate } from '../src/index.ts';
import { parsePolicy, verify } from '../src/verify/index.ts';

const PLACES = {
  platform: (name) => parsePolicy({ platforms: [name] }),
  key: (name) => parsePolicy({ [name]: 'x' }),
  field: (name) => parsePolicy({ validation_rules: { [name]: 1 } }),
  layer: (name) => parsePolicy({ 'pins-cover': name }),
  option: (name) => verify(new Uint8Array(), { [name]: 1 }),
  setting: (name) => startGate({ [name]: 1 }),
  choice: (name) => startGate({ acme: { challenge: name } }),
};

async function messageFor(place, name) {
  try {
    await PLACES[place](name);
  } catch ({ message }) {
    return message;
  }
  throw new Error(`${name} was accepted`);
}

it.each([
  ['platform', 'sev-snp', 'snp'],
  ['platform', 'gcp-tdz', undefined],
  ['platform', 'dstak', undefined],
  ['platform', 'az_snp', 'az-snp'],
  ['platform', 5, undefined],
  ['key', 'measure', 'measurements'],
  ['key', 'colour', undefined],
  ['field', 'mrtd', 'mr_td'],
  ['field', 'colour', undefined],
  ['layer', 'firmware', undefined],
  ['option', 'alowDebug', 'allowDebug'],
  ['option', 'colour', undefined],
  ['setting', 'pahts', 'paths'],
  ['setting', 'colour', undefined],
  ['choice', 'colour', undefined],
])('for the %s %j suggests %s', async (place, name, meant) => {
  const message = await messageFor(place, name);
  expect(message).toContain(name);
  expect(/did you mean "?([^"?]+)/.exec(message)?.[1]).toBe(meant);
});

it('lists the allowed names if none is near, and each of them is accepted', async () => {
  const [, listed] = /expected one of (.+)/.exec(await messageFor('platform', 'colour'));
  expect(listed.split(', ').flatMap((name) => PLACES.platform(name).platforms)).toContain('snp');
});
