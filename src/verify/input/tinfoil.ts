/** The `{ format, body }` document of `/.well-known/tinfoil-attestation`. */
import { concat } from '../../util/bytes.ts';
import type { JsonObject } from '../../util/object.ts';
import { fail, malformed, quoted } from '../core/fail.ts';
import { asBase64, asString } from '../core/json.ts';
import { type Input, MAX_INPUT_BYTES } from './types.ts';
import { loadIntel, loadSnp } from './vendors.ts';

const FORMAT = /^https:\/\/tinfoil\.sh\/predicate\/(sev-snp|tdx)-guest\/(v1|v2)$/;
const SLICE = 1024;

async function gunzip(bytes: Uint8Array): Promise<Uint8Array> {
  const { readable, writable } = new DecompressionStream('gzip');
  const [reader, writer] = [readable.getReader(), writable.getWriter()];
  // Small slices keep a bomb from expanding far before the limit is noticed.
  const feed = async (): Promise<void> => {
    for (let at = 0; at < bytes.length; at += SLICE) await writer.write(bytes.slice(at, at + SLICE));
    await writer.close();
  };
  // The reading side sees the same failure.
  feed().catch(() => {});
  const chunks: Uint8Array[] = [];
  for (let size = 0; size <= MAX_INPUT_BYTES; ) {
    const { value } = await reader.read().catch(() => malformed('the tinfoil body is not valid gzip'));
    if (!value) return concat(...chunks);
    chunks.push(value);
    size += value.length;
  }
  reader.cancel().catch(() => {});
  return malformed(`the tinfoil body is over the limit of ${MAX_INPUT_BYTES} bytes once unzipped`);
}

export async function readTinfoil(json: JsonObject): Promise<Input> {
  const [, tee, version] =
    FORMAT.exec(asString(json.format, 'format')) ??
    fail('unsupported', `the format ${quoted(json.format)} is not supported`);
  const body = asBase64(json.body, 'body');
  const bytes = version === 'v2' ? await gunzip(body) : body;
  return {
    format: version === 'v2' ? 'tinfoil-v2' : 'tinfoil-v1',
    evidence: tee === 'tdx' ? (await loadIntel()).tdxEvidence(bytes) : (await loadSnp()).snpEvidence(bytes),
    dependencies: [],
  };
}
