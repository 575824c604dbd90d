/** Reads the form and the files into the verifier's options. A mistake names its field or file. */

import { fromHex } from '../util/bytes.ts';
import { messageOf } from '../util/errors.ts';
import { decodeText } from '../util/text.ts';
import { readCount, readHex, readTime, refuse } from '../util/typed.ts';
import { readYaml } from '../util/yaml.ts';
import { parseCollateralFile } from '../verify/intel/collateral.ts';
import { withMeasurements } from '../verify/policy/coverage.ts';
import { parsePolicy } from '../verify/policy/parse.ts';
import type { Policy, VerifyOptions } from '../verify/types.ts';
import { byId } from './dom.ts';
import { type Chosen, MAX_TEXT } from './recognise.ts';
import { mistake } from './verdict.ts';

const MAX_ADDRESS = 2048;
const MAX_QUOTED = 32;

type Read<T> = (text: string, name: string) => T;

const controlsIn = (id: string): HTMLInputElement[] => [
  ...byId(id).querySelectorAll<HTMLInputElement>('input:not([type=file]), textarea'),
];
const contentOf = ({ type, checked, value }: HTMLInputElement): string =>
  type === 'checkbox' ? (checked ? 'on' : '') : value;
/** A label's own words, without its hint. */
const nameOf = ({ labels }: HTMLInputElement): string =>
  [...(labels?.[0]?.childNodes ?? [])]
    .flatMap((node) => (node instanceof Text ? node.data : []))
    .join('')
    .trim();

export function fieldValues(): string[] {
  return controlsIn('form').map(contentOf);
}

/** The controls under "Policy and more" that are set, each with its value if that is short. */
export function optionsInForce(): string[] {
  return controlsIn('more').flatMap((control) => {
    const value = contentOf(control).trim();
    if (!value) return [];
    return control.type === 'text' && value.length <= MAX_QUOTED ? `${nameOf(control)} ${value}` : nameOf(control);
  });
}

function readOrStop<T>(text: string, name: string, next: string, read: Read<T>): T {
  try {
    if (text.length > MAX_TEXT) refuse(name, `over the limit of ${MAX_TEXT} characters`);
    return read(text, name);
  } catch (error) {
    return mistake(`“${name}” has a mistake`, { cause: messageOf(error), next });
  }
}

/** `read` is called only for a field that is filled in. */
function field<T>(id: string, read: Read<T>): T | undefined {
  const control = byId(id);
  const place = byId('more').contains(control) ? ' under “Policy and more”' : '';
  const next = `Correct or empty that field${place}, and choose “Verify”.`;
  return control.value.trim() ? readOrStop(control.value, nameOf(control), next, read) : undefined;
}

/** People leave out the scheme, and paste whole API addresses. */
export function readOrigin(): string | undefined {
  return field('url', (text, name) => {
    if (text.length > MAX_ADDRESS) refuse(name, `over the limit of ${MAX_ADDRESS} characters`);
    const address = text.includes('://') ? text.trim() : `https://${text.trim()}`;
    const url = URL.canParse(address) ? new URL(address) : undefined;
    return url?.protocol === 'https:' ? url.origin : refuse(name, 'expected one such as https://gate.example');
  });
}

/** For a use that takes one file. */
export function onlyFile(files: Chosen[], wanted: Chosen['use']): Chosen | undefined {
  const [first, ...more] = files.filter(({ use }) => use === wanted);
  if (!first || more.length === 0) return first;
  const cause = `${[first, ...more].map(({ name }) => name).join(' and ')} are each marked “${first.label}”.`;
  return mistake('Only one of these files can be used', { cause, next: 'Remove all but one of them under “Files”.' });
}

function toPolicy(text: string, name: string): Policy {
  const policy = parsePolicy(readYaml(text, name).value);
  if (policy.endorsements) refuse(name, 'endorsements cannot be checked in a browser; use teegate verify');
  return policy;
}

function readPolicy(file: Chosen | undefined): Policy {
  const typed = field('policy', toPolicy);
  if (!file) return typed ?? {};
  if (!typed) return readOrStop(decodeText(file.bytes) ?? '', file.name, 'Correct it, and add it again.', toPolicy);
  const next = 'Remove the file under “Files”, or empty “Policy” under “Policy and more”.';
  return mistake('There are two policies', { cause: `One is typed in, and ${file.name} is another.`, next });
}

const toMeasurements: Read<string[]> = (text, name) =>
  (text.match(/[^\s,]+/g) ?? [text]).map((hex) => readHex(hex, name, [32, 48]));

const toReportData: Read<Uint8Array | undefined> = (text, name) => {
  const hex = readHex(text, name);
  return hex.length > 128 ? refuse(name, `expected at most 128 hex digits, found ${hex.length}`) : fromHex(hex);
};

const toVmpl: Read<number> = (text, name) => {
  const level = readCount(text, name);
  return level > 3 ? refuse(name, `expected 0 to 3, found ${level}`) : level;
};

export function readForm(files: Chosen[]): VerifyOptions {
  const bytesFor = (wanted: Chosen['use']): Uint8Array[] =>
    files.filter(({ use }) => use === wanted).map(({ bytes }) => bytes);
  return {
    policy: withMeasurements(readPolicy(onlyFile(files, 'policy')), field('measurement', toMeasurements)),
    certs: bytesFor('certs'),
    collateral: bytesFor('collateral').flatMap((bytes) => parseCollateralFile(decodeText(bytes) ?? '')),
    eventLog: onlyFile(files, 'event-log')?.bytes,
    bodies: Object.fromEntries(files.flatMap(({ bodies = [], bytes }) => bodies.map((name) => [name, bytes]))),
    reportData: field('report-data', toReportData),
    at: field('at', readTime),
    maxVmpl: field('max-vmpl', toVmpl),
    skip: ['revocation', 'tcb', 'rim'].filter((name) => byId(`skip-${name}`).checked),
    allowDebug: byId('allow-debug').checked,
    // It gets a verdict of its own, which is never "verified".
    allowSimulated: true,
  };
}
