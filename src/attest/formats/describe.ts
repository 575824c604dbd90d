/** An entry's `data`: its fields for people to read, under attestation-server's names. */

import { fieldOf } from '../../verify/core/layout.ts';
import { HEADER } from '../../verify/intel/quote.ts';
import { parseNitroDocument } from '../../verify/nitro/document.ts';
import { findProduct, guessProduct, LAST_VERSION, type Product } from '../../verify/snp/report.ts';
import type { EvidenceEntry } from '../../verify/types.ts';
import { HCL } from './azure.ts';
import { HEADER_SIZE, TD_BODY } from './intel.ts';
import type { StructLayout } from './layout.ts';
import { PRODUCTS, REPORT } from './snp.ts';

type Data = Record<string, unknown>;

function fieldsOf<L extends StructLayout>(layout: L, bytes: Buffer) {
  const raw = (name: keyof L): Buffer => fieldOf(bytes, layout[name] as L[string]);
  const hex = (name: keyof L): string => raw(name).toString('hex');
  const number = (name: keyof L): number => Number(Buffer.concat([raw(name)], 8).readBigUInt64LE());
  const each = (read: (name: keyof L) => unknown, ...names: (keyof L)[]): Data =>
    Object.fromEntries(names.map((name) => [name, read(name)]));
  return { raw, hex, number, each };
}

/** A version 2 report names no CPU. Milan stands for Genoa there, which has the same TCB. */
function productOf(report: Buffer): Product | undefined {
  const { raw, number } = fieldsOf(REPORT, report);
  if (number('version') < 3) return guessProduct(raw('chip_id')) ?? 'Milan';
  return findProduct(number('cpuid_fam_id'), number('cpuid_mod_id'));
}

function hclReport(azure: { hcl_report: string }): Buffer {
  return fieldOf(Buffer.from(azure.hcl_report, 'base64url'), HCL.hardware_report);
}

/** Whether this holds an SEV-SNP report of a later version, or from a later CPU, than the verifier knows. */
export function isTooNew({ kind, blob }: EvidenceEntry): boolean {
  if (kind !== 'sevsnp' && kind !== 'az-snp') return false;
  const bytes = Buffer.from(blob, 'base64');
  const report = kind === 'sevsnp' ? bytes : hclReport(JSON.parse(bytes.toString()));
  return fieldsOf(REPORT, report).number('version') > LAST_VERSION || !productOf(report);
}

function snpData(report: Buffer): Data {
  const { raw, hex, number, each } = fieldsOf(REPORT, report);
  const product = productOf(report);
  // Each CPU generation divides its TCB differently, so an unknown one's stays in hex.
  const levels = (name: keyof typeof REPORT): Data | string => {
    if (!product) return hex(name);
    const parts = Object.entries(PRODUCTS[product].tcb);
    return Object.fromEntries(parts.map(([part, [at]]) => [`${part}_spl`, raw(name)[at]]));
  };
  const firmware = (which: 'current' | 'committed'): Data => {
    return { build: number(`${which}_build`), minor: number(`${which}_minor`), major: number(`${which}_major`) };
  };
  return {
    ...each(number, 'version', 'guest_svn', 'policy'),
    ...each(hex, 'family_id', 'image_id'),
    vmpl: number('vmpl'),
    ...each(hex, 'report_data', 'measurement', 'host_data', 'id_key_digest', 'author_key_digest'),
    ...each(hex, 'report_id', 'report_id_ma', 'chip_id'),
    ...each(levels, 'current_tcb', 'reported_tcb', 'committed_tcb', 'launch_tcb'),
    current_version: firmware('current'),
    committed_version: firmware('committed'),
    platform_info: number('platform_info'),
    signer_info: number('key_info'),
  };
}

function tdxData(quote: Buffer): Data {
  const header = fieldsOf(HEADER, quote);
  // Version 5 puts the body's type and size before it.
  const { hex, each } = fieldsOf(TD_BODY, quote.subarray(HEADER_SIZE + (header.number('version') === 5 ? 6 : 0)));
  return {
    ...header.each(header.number, 'version', 'tee_type'),
    ...header.each(header.hex, 'qe_svn', 'pce_svn', 'qe_vendor_id'),
    ...each(hex, 'tee_tcb_svn', 'mr_seam', 'mr_signer_seam', 'seam_attributes', 'td_attributes', 'xfam'),
    ...each(hex, 'mr_td', 'mr_config_id', 'mr_owner', 'mr_owner_config'),
    rtmrs: (['rt_mr0', 'rt_mr1', 'rt_mr2', 'rt_mr3'] as const).map(hex),
    report_data: hex('report_data'),
  };
}

async function nitroData(document: Buffer, member: 'pcrs' | 'nitrotpm_pcrs'): Promise<Data> {
  const { module_id, timestamp, digest, pcrs, nonce } = parseNitroDocument(document).fields;
  return { module: module_id, timestamp: new Date(timestamp).toISOString(), digest, [member]: pcrs, nonce };
}

/** The CPU's fields, and the vTPM's registers. */
function azureData(json: Buffer): Data {
  const azure = JSON.parse(json.toString());
  const cpu = azure.td_quote ? tdxData(Buffer.from(azure.td_quote, 'base64url')) : snpData(hclReport(azure));
  return { ...cpu, pcrs: { ...azure.tpm_quote.pcrs } };
}

const READERS: Record<EvidenceEntry['kind'], (blob: Buffer) => Data | Promise<Data>> = {
  sevsnp: snpData,
  tdx: tdxData,
  nitronsm: (blob) => nitroData(blob, 'pcrs'),
  nitrotpm: (blob) => nitroData(blob, 'nitrotpm_pcrs'),
  'az-snp': azureData,
  'az-tdx': azureData,
};

/** It assumes the right shape, so the verifier must have seen the evidence first. */
export async function described(entry: EvidenceEntry): Promise<EvidenceEntry> {
  return { ...entry, data: await READERS[entry.kind](Buffer.from(entry.blob, 'base64')) };
}
