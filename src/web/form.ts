/** Reads the form into the verifier's options. A mistake is a `UsageError` that names the field. */

import { fromHex } from '../util/bytes.ts';
import { readingFrom } from '../util/errors.ts';
import { decodeText } from '../util/text.ts';
import { readCount, readHex, readTime, refuse } from '../util/typed.ts';
import { readYaml } from '../util/yaml.ts';
import { readSupply } from '../verify/input/supplies.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { parseCollateralFile } from '../verify/intel/collateral.ts';
import { withMeasurements } from '../verify/policy/coverage.ts';
import { parsePolicy } from '../verify/policy/parse.ts';
import type { Policy, VerifyOptions } from '../verify/types.ts';
import { byId } from './dom.ts';

const MAX_FILES = 64;
const MAX_TEXT = 2 ** 20;

/** `read` is called only for a field that is filled in. */
function field<T>(id: string, name: string, read: (text: string, name: string) => T): T | undefined {
  const { value } = byId(id);
  if (value.length > MAX_TEXT) refuse(name, `over the limit of ${MAX_TEXT} characters`);
  return value.trim() ? read(value, name) : undefined;
}

export function readFiles<T>(id: string, read: (bytes: Uint8Array) => T): Promise<T[]> {
  const files = [...(byId(id).files ?? [])];
  if (files.length > MAX_FILES) refuse('Files', `choose at most ${MAX_FILES}`);
  return Promise.all(
    files.map(async (file) => {
      if (file.size > MAX_INPUT_BYTES) refuse(file.name, `over the limit of ${MAX_INPUT_BYTES} bytes`);
      const bytes = new Uint8Array(await file.arrayBuffer().catch(() => refuse(file.name, 'it cannot be read')));
      return readingFrom(file.name, () => read(bytes));
    }),
  );
}

/** People leave out the scheme, and paste whole API addresses. */
export function readOrigin(): string | undefined {
  return field('url', 'Server address', (text, name) => {
    const address = text.includes('://') ? text.trim() : `https://${text.trim()}`;
    const url = URL.canParse(address) ? new URL(address) : undefined;
    return url?.protocol === 'https:' ? url.origin : refuse(name, 'expected one such as https://gate.example');
  });
}

function readPolicy(): Policy {
  const written = field('policy', 'Policy', (text, name) => readYaml(text, name).value);
  const policy = parsePolicy(written);
  if (policy.endorsements) refuse('Policy', 'endorsements cannot be checked in a browser; use teegate verify');
  const measurements = field('measurement', 'Expected measurement', (text, name) =>
    (text.match(/[^\s,]+/g) ?? [text]).map((hex) => readHex(hex, name, [32, 48])),
  );
  return withMeasurements(policy, measurements);
}

export async function readForm(): Promise<VerifyOptions> {
  const [eventLog] = await readFiles('event-log', (bytes) => bytes);
  return {
    policy: readPolicy(),
    certs: await readFiles('certs', (bytes) => readSupply(bytes) && bytes),
    collateral: (await readFiles('collateral', (bytes) => parseCollateralFile(decodeText(bytes) ?? ''))).flat(),
    eventLog,
    reportData: field('report-data', 'Expected report data', (text, name) => fromHex(readHex(text, name))),
    at: field('at', 'Verify as of', readTime),
    maxVmpl: field('max-vmpl', 'Highest VMPL', readCount),
    skip: ['revocation', 'tcb', 'rim'].filter((name) => byId(`skip-${name}`).checked),
    allowDebug: byId('allow-debug').checked,
    // It gets a verdict of its own, which is never "verified".
    allowSimulated: true,
  };
}
