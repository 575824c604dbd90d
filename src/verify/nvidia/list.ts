/** The JSON in which tools and services list their devices. Only the reports and chains in it are signed. */

import { fromBase64, toLatin1 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { malformed } from '../core/fail.ts';
import { asBase64, asBlob, asHex, asObject, asString, optional, parseJson } from '../core/json.ts';
import { memoize } from '../core/memo.ts';
import { DEVICE_LISTS, isDeviceList, MAX_DEVICES } from '../input/devices.ts';
import { readPem } from '../x509/bundle.ts';
import type { Item } from './device.ts';
import { parseReport } from './report.ts';

const MAX_DEPTH = 6;

/** A device's chain stays the same from one report to the next. */
const readChain = memoize((base64) => readPem(toLatin1(asBase64(base64, 'certificate'))).certificates);

/** NEAR and Phala embed JSON as a string, and Tinfoil as base64. */
function parseEmbedded(text: string): unknown {
  const decoded = fromBase64(text);
  return parseJson(decoded ? toLatin1(decoded) : text, 'the list of devices').value;
}

export function readItems(list: unknown): Item[] {
  const items: Item[] = [];
  function read(value: unknown, above: Uint8Array[], depth: number): void {
    if (depth > MAX_DEPTH) malformed('the list of devices is nested too deeply');
    if (typeof value === 'string') read(parseEmbedded(value), above, depth + 1);
    else if (Array.isArray(value)) for (const entry of value) read(entry, above, depth + 1);
    else {
      const entry = asObject(value, 'a device');
      const nonces = above.concat(optional(entry.nonce, 'nonce', asHex) ?? []);
      if (entry.result_code) malformed(`collecting the evidence failed: ${quoted(entry.result_message)}`);
      const lists = DEVICE_LISTS.filter((name) => name in entry);
      if (lists.length > 0 && (typeof entry.evidence === 'string' || !isDeviceList(entry))) {
        malformed(`${lists[0]} stands beside other members, which a pass would seem to cover; give the devices alone`);
      }
      if (typeof entry.evidence === 'string') {
        if (items.length === MAX_DEVICES) malformed(`there are more than ${MAX_DEVICES} devices`);
        const report = parseReport(asBlob(entry.evidence, 'evidence'));
        items.push({ report, certificates: readChain(asString(entry.certificate, 'certificate')), nonces });
        return;
      }
      const inner = [...DEVICE_LISTS, 'items', 'evidence'].flatMap((name) => entry[name] ?? []);
      if (inner.length === 0) malformed('expected NVIDIA devices, each with its evidence and certificate');
      for (const one of inner) read(one, nonces, depth + 1);
    }
  }
  read(list, [], 0);
  return items;
}
