import type { Platform, PlatformLabel } from './types.ts';

/** Each label, and the platform that evidence under it has to prove. */
export const LABELS: Record<PlatformLabel, Platform> = {
  snp: 'snp',
  tdx: 'tdx',
  sgx: 'sgx',
  'az-snp': 'az-snp',
  'az-tdx': 'az-tdx',
  nitro: 'nitro',
  'nitro-tpm': 'nitro-tpm',
  'nitro-tpm-snp': 'nitro-tpm-snp',
  'gcp-snp': 'snp',
  'gcp-tdx': 'tdx',
  dstack: 'tdx',
};
