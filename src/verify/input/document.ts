/** attestation-server's document, with teegate's `batch`, `collateral`, `gpu_evidence` and `dependency_signature` members. */

import { isObject, type JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { readAzure } from '../azure/verify.ts';
import type { BatchProof } from '../binding/batch.ts';
import { fail, malformed } from '../core/fail.ts';
import { asArray, asBase64, asCount, asHex, asObject, asString, type Json, parseObject } from '../core/json.ts';
import type { Evidence, Supplies } from '../evidence.ts';
import { readIntelCollateral } from '../intel/collateral.ts';
import { tdxWithLogs } from '../intel/verify.ts';
import { chainedEvidence, nitroEvidence } from '../nitro/verify.ts';
import { boundEvidence } from '../nvidia/verify.ts';
import { platformOfKind } from '../platforms.ts';
import type { EvidenceKind } from '../types.ts';
import { readBundles } from '../x509/bundle.ts';
import { MAX_DEVICES } from './devices.ts';
import { readLabel, snpWithManifest } from './envelope.ts';
import { Members } from './members.ts';
import { mergeSupplies, readGpuCollateral } from './supplies.ts';
import type { BoundGpus, Input } from './types.ts';

const MAX_DEPTH = 16;
const MAX_DOCUMENTS = 256;
const MAX_STAPLED = 32;
const MAX_GPU_COLLATERAL = 128;

function readAzureEntry(blob: Uint8Array, entry: Members): Evidence {
  const inner = entry.enter('blob', () => parseObject(new TextDecoder().decode(blob), 'the Azure evidence'));
  return readAzure(inner);
}

const KINDS: Record<EvidenceKind, (blob: Uint8Array, entry: Members) => Evidence> = {
  sevsnp: snpWithManifest,
  tdx: tdxWithLogs,
  nitronsm: nitroEvidence,
  nitrotpm: nitroEvidence,
  'az-snp': readAzureEntry,
  'az-tdx': readAzureEntry,
};

function readEntry(entry: Members): { evidence: Evidence; blob: Uint8Array } {
  const kind = entry.read('kind', asString);
  if (!Object.hasOwn(KINDS, kind)) fail('unsupported', `the evidence kind ${quoted(kind)} is not supported`);
  const blob = entry.read('blob', asBase64);
  const evidence = KINDS[kind as EvidenceKind](blob, entry);
  if (evidence.platform !== platformOfKind(kind as EvidenceKind))
    malformed(`an entry of kind ${kind} holds ${evidence.platform} evidence`);
  return { evidence, blob };
}

/** A document's `evidence`: one entry, or NitroTPM chained to SEV-SNP. */
export async function readEntries(document: Members): Promise<Evidence> {
  const entries = document.list('evidence', 2).map(readEntry);
  if (entries.length < 2) return entries[0]?.evidence ?? malformed('the document has no evidence');
  const [tpm, snp] = ['nitro-tpm', 'snp'].map((name) => entries.find(({ evidence }) => evidence.platform === name));
  if (!tpm || !snp) fail('unsupported', 'the only pair of evidence that is supported is nitrotpm with sevsnp');
  return chainedEvidence(tpm.blob, snp.evidence);
}

function readBatch(value: unknown): BatchProof {
  const { index, size, path } = asObject(value, 'batch');
  return {
    index: asCount(index, 'batch.index'),
    size: asCount(size, 'batch.size'),
    path: asArray(path, 'batch.path', 64).map((hash) => asHex(hash, 'an entry of batch.path', 32)),
  };
}

export function limitStapled(stapled: Supplies, what: string): Supplies {
  const { certificates, crls } = stapled.bundle;
  if (certificates.length + crls.length > MAX_STAPLED) malformed(`${what} has more than ${MAX_STAPLED} entries`);
  return stapled;
}

export function readStapled(collateral: Members): Supplies {
  const { certs, intel } = collateral.take('certs', 'intel');
  const files = asArray(certs ?? [], 'collateral.certs', MAX_STAPLED);
  const bundle = readBundles(files.map((file) => asBase64(file, 'an entry of collateral.certs')));
  const stapled = mergeSupplies({ bundle, intel: intel ? [readIntelCollateral(intel, 'collateral.intel')] : [] });
  return limitStapled(stapled, 'collateral.certs');
}

async function readGpus(value: unknown, what: string): Promise<BoundGpus> {
  const member = asObject(value, what);
  const devices = asArray(member.devices, `${what}.devices`, MAX_DEVICES).map((device) => {
    const { evidence, certificate } = asObject(device, `an entry of ${what}.devices`);
    return { report: asBase64(evidence, 'evidence'), chain: asBase64(certificate, 'certificate') };
  });
  const files = asArray(member.collateral ?? [], `${what}.collateral`, MAX_GPU_COLLATERAL);
  const stapled = readGpuCollateral(files.map((file) => asBase64(file, `an entry of ${what}.collateral`)));
  if (stapled.rims.length > MAX_STAPLED) malformed(`${what}.collateral has more than ${MAX_STAPLED} RIMs`);
  return { devices, stapled, evidence: boundEvidence(devices) };
}

/** Chutes too has a list called `evidence`, but its entries have a `quote` and no `kind`. */
export function isDocument({ evidence, failed_instance_ids: failed }: JsonObject): boolean {
  if (!Array.isArray(evidence)) return false;
  const some = (name: string): boolean => evidence.some((entry) => isObject(entry) && name in entry);
  return some('kind') || !(some('quote') || failed !== undefined);
}

export function readDocument(json: Json): Promise<Input> {
  let count = 0;
  async function read(value: unknown, depth: number): Promise<Input> {
    if (depth > MAX_DEPTH) malformed(`the dependencies are nested deeper than ${MAX_DEPTH}`);
    if (++count > MAX_DOCUMENTS) malformed(`there are more than ${MAX_DOCUMENTS} documents`);
    const document = new Members(asObject(value, 'a document'));
    const data = document.optional('data', asObject);
    const dependencies = document.read('dependencies', (list, what) => asArray(list ?? [], what, MAX_DOCUMENTS));
    if (!data && (depth > 0 || dependencies.length > 0)) malformed('a document in a dependency tree has no data');
    const below: Input[] = [];
    for (const dependency of dependencies) below.push(await read(dependency, depth + 1));
    const evidence = await readEntries(document);
    const input: Input = {
      format: 'document',
      dependencies: below,
      dependencySignature: document.optional('dependency_signature', asHex),
      written: () => json.written(document.value),
      evidence,
      label: depth === 0 ? readLabel(document, evidence) : undefined,
      data: data && { value: data, written: json.written(data) },
      batch: document.optional('batch', readBatch),
      stapled: document.has('collateral') ? readStapled(document.enter('collateral')) : undefined,
      gpus: await document.optional('gpu_evidence', readGpus),
    };
    return { ...input, unverified: document.unread() };
  }
  return read(json.value, 0);
}
