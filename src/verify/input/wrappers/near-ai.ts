/** NEAR AI's attestation report, whose entries Venice, RedPill and Phala serve too. */

import { concat, equalBytes, toHex } from '../../../util/bytes.ts';
import { quoted } from '../../../util/text.ts';
import { requireReportData, requireSame } from '../../binding/stated.ts';
import { digest } from '../../core/crypto.ts';
import { fail, malformed, mismatch } from '../../core/fail.ts';
import { asBlob, asHex, asHex32, asString } from '../../core/json.ts';
import type { Proven } from '../../evidence.ts';
import { tdxWithLogs } from '../../intel/verify.ts';
import type { BoundValues } from '../../types.ts';
import { readCarried } from '../carried.ts';
import { readRepeated } from '../envelope.ts';
import type { Members } from '../members.ts';
import { MAX_QUOTES, type Wrapped } from '../types.ts';

const ADDRESS_BYTES = new Map([
  ['ecdsa', 20],
  ['ed25519', 32],
]);

function readAddress(entry: Members): Uint8Array {
  const algorithm = entry.optional('signing_algo', asString)?.toLowerCase();
  if (algorithm !== undefined && !ADDRESS_BYTES.has(algorithm)) {
    fail('unsupported', `${entry.pathOf('signing_algo')} should be ecdsa or ed25519, found ${quoted(algorithm)}`);
  }
  return entry.read('signing_address', (value, what) => {
    const hex = asString(value, what).replace(/^0x/, '');
    return asHex(hex, what, ADDRESS_BYTES.get(algorithm ?? '') ?? (hex.length === 40 ? 20 : 32));
  });
}

/** The value under either of two names. `conflict` says so if both are there and differ. */
function readTwice(
  entry: Members,
  [name, alias]: [string, string],
  as: (value: unknown, what: string) => Uint8Array,
): { bytes: Uint8Array; conflict?: string } {
  const copy = typeof entry.value[alias] === 'string' ? entry.read(alias, as) : undefined;
  const bytes = copy && !entry.has(name) ? copy : entry.read(name, as);
  const problem = `${entry.pathOf(alias)} differs from ${entry.pathOf(name)}`;
  return { bytes, conflict: copy && !equalBytes(copy, bytes) ? problem : undefined };
}

function readComposeManager(annex: Members): Wrapped {
  const [hash, nonce] = [annex.read('actions_hash', asHex32), annex.read('nonce', asHex32)];
  const repeated = readRepeated(annex);
  async function bind(proven: Proven): Promise<BoundValues> {
    requireReportData(proven, concat(hash, nonce), 'actions_hash and nonce');
    await repeated?.(proven);
    return { nonce: toHex(nonce), actions_hash: toHex(hash) };
  }
  const evidence = tdxWithLogs(annex.read('quote', asBlob), annex, true);
  return { format: 'near-ai', member: annex.path, role: 'annex', evidence, bind };
}

function readEntry(entry: Members, role?: Wrapped['role']): Wrapped[] {
  const quote = readTwice(entry, ['intel_quote', 'quote'], asBlob);
  const nonce = readTwice(entry, ['request_nonce', 'nonce'], asHex32);
  const address = readAddress(entry);
  const tls = entry.optional('tls_cert_fingerprint', (value, what) =>
    value === '' ? undefined : asHex32(value, what),
  );
  // An Ed25519 address is the key itself. An ECDSA one is a Keccak hash of it, which WebCrypto cannot compute.
  const key = address.length === 32 ? entry.optional('signing_public_key', asHex) : undefined;
  const repeated = readRepeated(entry);

  async function bind(proven: Proven): Promise<BoundValues> {
    const half = tls ? await digest('SHA-256', concat(address, tls)) : address;
    const source = `signing_address${tls ? ', tls_cert_fingerprint' : ''} and request_nonce`;
    requireReportData(proven, concat(half, new Uint8Array(32 - half.length), nonce.bytes), source);
    const conflict = quote.conflict ?? nonce.conflict;
    if (conflict) mismatch(conflict);
    if (key) requireSame(key, address, 'signing_public_key is not the signing address');
    await repeated?.(proven);
    return { nonce: toHex(nonce.bytes), signing_address: toHex(address), ...(tls && { tls_spki: toHex(tls) }) };
  }

  const evidence = tdxWithLogs(quote.bytes, entry, true);
  const annex = 'compose_manager_attestation';
  return [
    { format: 'near-ai', member: entry.path, role, evidence, bind, carried: readCarried(entry, nonce.bytes) },
    ...(entry.has(annex) ? [readComposeManager(entry.enter(annex))] : []),
  ];
}

/** The entries that an object lists, and those that they list in turn. */
function listedIn(object: Members): Members[] {
  const entries = ['model_attestations', 'all_attestations'].flatMap((name) => object.list(name, MAX_QUOTES));
  return entries.flatMap((entry) => [entry, ...listedIn(entry)]);
}

export async function readNearAi(top: Members): Promise<Wrapped[]> {
  const own = ['intel_quote', 'quote', 'signing_address', 'compose_manager_attestation'].some((name) => top.has(name));
  const gateway = top.has('gateway_attestation') ? top.enter('gateway_attestation') : undefined;
  const models = [...(own ? [top] : []), ...listedIn(top), ...(gateway ? listedIn(gateway) : [])];
  if (models.length > MAX_QUOTES) malformed(`the input has more than ${MAX_QUOTES} quotes`);
  // A gateway that stands alone answers for the GPUs, or a relay could meet the policy by dropping every model.
  const first = gateway ? readEntry(gateway, models.length > 0 ? 'gateway' : undefined) : [];
  return [...first, ...models.flatMap((model) => readEntry(model))];
}
