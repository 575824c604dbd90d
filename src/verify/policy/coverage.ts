/** How much of the software a verification has vouched for. */
import type { Platform, VerifyResult } from '../types.ts';

/** The field that holds the launch digest and, where that covers firmware only, the fields that cover what it booted. */
const STAGES: Record<Platform, [launch: string, later?: string]> = {
  snp: ['measurement'],
  tdx: ['mr_td', 'rt_mr'],
  sgx: ['mr_enclave'],
  'az-snp': ['measurement', 'pcrs'],
  'az-tdx': ['mr_td', 'pcrs'],
  nitro: ['pcrs.0'],
  'nitro-tpm': ['pcrs.0', 'pcrs'],
  'nitro-tpm-snp': ['measurement', 'pcrs'],
};

/** The first register of each kind holds the firmware's own measurements. */
const FIRMWARE_RULES = ['rule:rt_mr0', 'rule:pcrs.0'];

export interface Coverage {
  /** The launch digest is one that the caller named. */
  pinned: boolean;
  /** If nothing pins what the firmware booted, the prefix of the fields that would, such as `rt_mr`. */
  unpinned?: string;
}

export function coverageOf({ platform, checks }: VerifyResult): Coverage {
  const passed = checks.filter(({ status }) => status === 'passed').map(({ name }) => name);
  if (passed.includes('endorsement')) return { pinned: true };
  const [launch, later] = STAGES[platform];
  const booted = later && passed.some((name) => name.startsWith(`rule:${later}`) && !FIRMWARE_RULES.includes(name));
  return {
    pinned: passed.includes('measurement') || passed.includes(`rule:${launch}`),
    unpinned: booted ? undefined : later,
  };
}
