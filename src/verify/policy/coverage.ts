import type { Platform } from '../types.ts';

/** Where the launch digest covers firmware only, the fields that cover what it booted. */
export const LATER_STAGES: Partial<Record<Platform, string>> = {
  tdx: 'rt_mr',
  'az-snp': 'pcrs',
  'az-tdx': 'pcrs',
  'nitro-tpm': 'pcrs',
  'nitro-tpm-snp': 'pcrs',
};
