/** Ties evidence to the connection that it arrived on, and a dependency to its parent. */

import { toHex, toLatin1, utf8 } from '../../util/bytes.ts';
import { isObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import type { Checklist } from '../checklist.ts';
import { sha256Hex } from '../core/crypto.ts';
import { isZero } from '../core/cursor.ts';
import { mismatch } from '../core/fail.ts';
import { asHex } from '../core/json.ts';
import type { Proven } from '../evidence.ts';
import type { Input } from '../input/types.ts';
import type { BoundValues, Channel } from '../types.ts';
import { parseCertificate } from '../x509/certificate.ts';
import { batchLeaf, isIncluded } from './batch.ts';
import { binds } from './report-data.ts';

function lowerCase(value: unknown): string | undefined {
  return typeof value === 'string' && value !== '' ? value.toLowerCase() : undefined;
}

function tlsField(data: JsonObject | undefined, name: string): string | undefined {
  return isObject(data?.tls) ? lowerCase(data.tls[name]) : undefined;
}

async function requireCertificate(input: Input, proven: Proven, bound: BoundValues, der: Uint8Array): Promise<string> {
  if (proven.devices) mismatch("a device signs any nonce that it is given, so it cannot vouch for a connection's key");
  const [certificate, key] = await Promise.all([sha256Hex(der), sha256Hex(parseCertificate(der).spki)]);
  const other = `the evidence is not for this connection's certificate (SHA-256 ${certificate})`;
  if (input.format === 'document') {
    const data = input.data?.value;
    if (tlsField(data, 'public') !== certificate && tlsField(data, 'private') !== certificate) mismatch(other);
    const stated = isObject(data?.tls) && data.tls.spki !== undefined;
    if (stated && tlsField(data, 'spki') !== key) mismatch("data.tls.spki is not this connection's key");
    return `the document names this connection's certificate, ${certificate}`;
  }
  if (bound.tls_spki)
    return bound.tls_spki === key ? `the report data binds this connection's key, ${key}` : mismatch(other);
  if (input.format !== 'tinfoil-v2') {
    if (await binds(proven, utf8(certificate)))
      return `the report data is this connection's certificate, ${certificate}`;
    if (await binds(proven, utf8(key))) return `the report data is this connection's key, ${key}`;
  }
  const prefix = input.format !== 'tinfoil-v1' && toHex(proven.reportData.subarray(0, 32)) === key;
  return prefix ? `the report data starts with this connection's key, ${key}` : mismatch(other);
}

async function requireNonce(
  { data, batch }: Input,
  { nonce, exporter }: Channel,
  bound: BoundValues = {},
): Promise<string> {
  if (!nonce) mismatch('a TLS exporter can be proven only along with a nonce');
  if (bound.nonce) {
    if (exporter) mismatch("this kind of evidence cannot bind a connection's exporter");
    if (bound.nonce === toHex(nonce)) return 'the report data binds the nonce that was sent';
    mismatch(`the evidence was made for the nonce ${bound.nonce}, not ${toHex(nonce)}`);
  }
  if (!data) mismatch('this kind of evidence carries no nonce, so it may be a replay');
  if (!exporter && lowerCase(data.value.nonce) === toHex(nonce)) return 'data.nonce is the nonce that was sent';
  const what = exporter ? "the nonce and this connection's exporter" : 'the nonce that was sent';
  if (!batch || data.value.batch_root === undefined) mismatch(`the document does not bind ${what}`);
  if (!(await isIncluded(batchLeaf(nonce, exporter), batch, asHex(data.value.batch_root, 'batch_root', 32)))) {
    mismatch(`the batch does not include ${what}`);
  }
  return `the batch of ${batch.size} includes ${what}`;
}

function requireClient({ data }: Input, expected: string): string {
  const client = tlsField(data?.value, 'client');
  if (client === expected) return `data.tls.client is the caller's certificate, ${expected}`;
  return mismatch(`data.tls.client should be the caller's certificate ${expected}, found ${quoted(client)}`);
}

export async function checkChannel(
  input: Input,
  proven: Proven,
  bound: BoundValues,
  channel: Channel,
  list: Checklist,
): Promise<void> {
  const { certificate, nonce, exporter, clientCertificate: client } = channel;
  if (certificate) await list.check('tls-certificate', () => requireCertificate(input, proven, bound, certificate));
  if (nonce || exporter) await list.check('nonce', () => requireNonce(input, channel, bound));
  if (client) await list.check('client-certificate', async () => requireClient(input, await sha256Hex(client)));
}

/** A document whose `data` has been proven. */
export interface Parent {
  data: JsonObject;
  digest: Uint8Array;
}

/** A dependency was asked with its parent's digest as the nonce, over mTLS with its parent's private certificate. */
export async function checkParent(input: Input, parent: Parent, list: Checklist): Promise<void> {
  await list.check('nonce', () => requireNonce(input, { nonce: parent.digest }));
  await list.check('client-certificate', () =>
    requireClient(input, tlsField(parent.data, 'private') ?? mismatch('the parent names no data.tls.private')),
  );
}

/** The format label is unsigned, so report data in the form of tinfoil v1 is never read as a key. */
export function hpkeKeyOf({ format, data }: Input, { reportData }: Proven): string | undefined {
  const stated = lowerCase(data?.value.hpke_key);
  if (stated) return toHex(asHex(stated, 'data.hpke_key', 32));
  const key = reportData.subarray(32);
  return format === 'tinfoil-v2' && !isZero(key) && /[^0-9a-f]/.test(toLatin1(key)) ? toHex(key) : undefined;
}
