/** Every field that a rule may name, drawn from the parsers' own tables. */

import { VM_SETTINGS } from '../azure/hcl.ts';
import type { Layout } from '../core/layout.ts';
import { ENCLAVE_BITS, TD_BITS } from '../intel/attributes.ts';
import { ENCLAVE, HEADER, TD_10, TD_15, TD_EXTENDED } from '../intel/quote.ts';
import { GPU_MODES } from '../platforms.ts';
import * as snp from '../snp/report.ts';

export interface FieldType {
  /** `any` is for a member of `data` that teegate does not know, whose type only the document shows. */
  type: 'hex' | 'number' | 'boolean' | 'text' | 'any';
  /** The sizes in bytes that hex may have. A mistyped value in a deny list would otherwise deny nothing. */
  sizes?: number[];
  /** Likewise, the values that text may have. */
  choices?: string[];
}

type TypedField = [string, FieldType];

function layout(table: Layout, prefix = ''): TypedField[] {
  return Object.entries(table).map(([name, [, size, type]]) => [prefix + name, { type, sizes: [size] }]);
}

function named(type: FieldType['type'], names: string[], prefix = ''): TypedField[] {
  return names.map((name) => [prefix + name, { type }]);
}

function hex(names: string[], ...sizes: number[]): TypedField[] {
  return names.map((name) => [name, { type: 'hex', sizes }]);
}

function flags(table: object, prefix: string): TypedField[] {
  return named('boolean', Object.keys(table), prefix);
}

const SNP: TypedField[] = [
  ...layout({ ...snp.REPORT, ...snp.MITIGATIONS }),
  ...layout(snp.POLICY_ABI, 'policy.'),
  ...flags(snp.POLICY_BITS, 'policy.'),
  ...flags(snp.PLATFORM_BITS, 'platform_info.'),
  ...flags(snp.KEY_BITS, 'key_info.'),
  ...layout(snp.CPUID, 'cpuid.'),
  ...['current', 'reported', 'committed', 'launch'].flatMap((name) => layout(snp.TURIN_TCB, `${name}_tcb.`)),
  ...['current', 'committed'].flatMap((name) => layout(snp.FIRMWARE, `${name}_version.`)),
  ...named('number', ['key_info.signing_key']),
  ['product', { type: 'text', choices: snp.PRODUCTS }],
  ...named('text', ['csp_id']),
  ...named('hex', ['svsm_manifest']),
];

const INTEL: TypedField[] = [
  ...layout({ ...HEADER, ...ENCLAVE, ...TD_10, ...TD_15, ...TD_EXTENDED }),
  ...layout(ENCLAVE, 'qe_report.'),
  ...flags(TD_BITS, 'td_flags.'),
  ...flags(ENCLAVE_BITS, 'enclave_flags.'),
  ...hex(['fmspc'], 6),
  ...hex(['pce_id'], 2),
  ...hex(['ppid', 'platform_instance_id', 'pck.cpu_svn'], 16),
  ...named('number', ['sgx_type', 'pck.pce_svn', 'tcb_evaluation_data_number']),
  ...hex(['events.compose-hash'], 32),
  ['ca', { type: 'text', choices: ['platform', 'processor'] }],
];

const PCRS = Array.from({ length: 32 }, (_, index) => `pcrs.${index}`);

const TPM: TypedField[] = [
  ...hex(PCRS, 32, 48),
  ...named('hex', ['nonce', 'public_key', 'user_data']),
  ...named('text', ['module_id', 'digest', 'vm_configuration.vm_unique_id']),
  ...named('number', ['timestamp']),
  ...flags(VM_SETTINGS, 'vm_configuration.'),
];

/** The members that a gate writes. A rule may name others too. */
const DATA: TypedField[] = [
  ...hex(['config_digest', 'hpke_key', 'batch_root', 'tls.public', 'tls.spki', 'tls.private', 'tls.client'], 32),
  ...named('hex', ['nonce']),
  ...named('text', ['timestamp', 'request_id', 'version', 'platform']),
  ...named('boolean', ['tls.key_stored', 'secure_boot', 'behind_envoy']),
  ...named('number', ['dependency_count']),
  ...hex(['gpus.digest'], 32),
  ...named('number', ['count', 'switches'], 'gpus.'),
  ...named('text', ['gpus.collected_at']),
  ['gpus.mode', { type: 'text', choices: GPU_MODES }],
  ['tls.key_origin', { type: 'text', choices: ['generated', 'cache', 'file'] }],
  ...hex(
    PCRS.map((name) => `tpm.${name}`),
    ...[20, 32, 48, 64],
  ),
];

export const FIELDS: Map<string, FieldType> = new Map([
  ...SNP,
  ...INTEL,
  ...TPM,
  ...DATA.map(([name, type]): TypedField => [`data.${name}`, type]),
]);
