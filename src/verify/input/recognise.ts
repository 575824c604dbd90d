/** Tells the kinds of input apart by their content. */

import { fromHexOrBase64, toHex, utf8 } from '../../util/bytes.ts';
import { UsageError } from '../../util/errors.ts';
import { isObject } from '../../util/object.ts';
import { decodeText } from '../../util/text.ts';
import { malformed } from '../core/fail.ts';
import { asByteList, parseJson } from '../core/json.ts';
import { listEvidence } from '../nvidia/verify.ts';
import { isDstack, sniff } from './binary.ts';
import { isDeviceList } from './devices.ts';
import { isDocument, readDocument, readStapled } from './document.ts';
import { isEnvelope, readEnvelope } from './envelope.ts';
import { gunzip } from './gunzip.ts';
import { Members } from './members.ts';
import { isSaved, readSaved } from './saved.ts';
import { mergeSupplies } from './supplies.ts';
import { type Input, MAX_INPUT_BYTES, MAX_QUOTES, type Wrapped } from './types.ts';
import { refuseUnknown } from './unknown.ts';
import { findWrapper } from './wrappers/index.ts';

/** Tinfoil's `body` has three if it is saved with its quotes: a JSON string, base64 and gzip. */
const MAX_WRAPPINGS = 3;

/** The first quote stands for the input. `top` has been read to its end, so what is left of it is unverified. */
function assemble(quotes: Wrapped[], top: Members): Input {
  if (quotes.length > MAX_QUOTES) malformed(`the input has more than ${MAX_QUOTES} quotes`);
  const shared = isObject(top.value.collateral) ? readStapled(top.enter('collateral')) : undefined;
  const unverified = top.unread();
  const [first, ...others] = quotes.map((quote, index) => ({
    ...quote,
    stapled: mergeSupplies(quote.stapled, shared),
    unverified: unverified.filter((path) => index === 0 || path.startsWith(`${quote.member}.`)),
    dependencies: [],
  }));
  return first ? { ...first, others } : malformed('the input lists no evidence');
}

async function readJson(text: string): Promise<Input> {
  const json = parseJson(text, 'the input');
  const { value } = json;
  if (isObject(value)) {
    if (isSaved(value)) return readSaved(value, parseInput);
    if (isDocument(value)) return readDocument(json);
    const [top, wrapper] = [new Members(value), findWrapper(value)];
    if (wrapper) return assemble(await wrapper.read(top, json), top);
    if (isEnvelope(value)) return assemble([await readEnvelope(top)], top);
    if (isObject(value.evidence) || 'format' in value || !isDeviceList(value)) refuseUnknown(value);
  }
  return { format: 'device-list', evidence: listEvidence(value), dependencies: [] };
}

/** What is inside text that is not JSON of a known form: a JSON string or list of bytes, hex or base64. */
function unwrap(text: string): Uint8Array | undefined {
  if (!/^["[]/.test(text)) return fromHexOrBase64(text);
  const { value } = parseJson(text, 'the input');
  return typeof value === 'string' ? utf8(value) : asByteList(value, 'the input');
}

async function readWrapped(bytes: Uint8Array, wrappings: number): Promise<Input | undefined> {
  const evidence = sniff(bytes)?.read(bytes);
  if (evidence) return { format: 'raw', evidence, dependencies: [] };
  if (isDstack(bytes)) return readJson(`{"attestation":"${toHex(bytes)}"}`);
  const text = decodeText(bytes)?.trim();
  if (text === '' && wrappings === 0) malformed('the input is empty');
  if (text && /^(\{|\[\s*\{)/.test(text)) return readJson(text);
  if (wrappings === MAX_WRAPPINGS) return undefined;
  const isGzip = bytes[0] === 0x1f && bytes[1] === 0x8b;
  const inner = isGzip ? await gunzip(bytes, 'the input') : text && unwrap(text);
  return inner ? readWrapped(inner, wrappings + 1) : undefined;
}

export async function parseInput(given: Uint8Array): Promise<Input> {
  if (!ArrayBuffer.isView(given)) throw new UsageError('pass the evidence as a Uint8Array');
  if (given.length > MAX_INPUT_BYTES) malformed(`the input is over the limit of ${MAX_INPUT_BYTES} bytes`);
  // A copy, so that the caller cannot change the bytes between a check and their use.
  const bytes = new Uint8Array(given);
  return (
    (await readWrapped(bytes, 0)) ??
    malformed(
      "the input is not an SNP report, a quote, a Nitro document, dstack's attestation or a GPU report (raw, hex or base64), nor JSON holding one",
    )
  );
}
