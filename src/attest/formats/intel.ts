/** What making Intel's evidence needs beyond the verifier's tables. */
import { TD_10, TD_15, TD_EXTENDED } from '../../verify/intel/quote.ts';

export const HEADER_SIZE = 48;

export const TD_BODY = { ...TD_10, ...TD_15, extended: TD_EXTENDED.td_extension };

/** What a TD asks its module for, and what the quoting enclave turns into a quote (TDX module ABI, TDREPORT_STRUCT). */
export const TD_REPORT_SIZE = 1024;
export const TD_REPORT = {
  type: [0, 1],
  report_data: [128, 64],
  tee_tcb_svn: [264, 16],
  mr_seam: [280, 48],
  mr_signer_seam: [328, 48],
  seam_attributes: [376, 8],
  td_attributes: [512, 8],
  xfam: [520, 8],
  mr_td: [528, 48],
  mr_config_id: [576, 48],
  mr_owner: [624, 48],
  mr_owner_config: [672, 48],
  rt_mr0: [720, 48],
  rt_mr1: [768, 48],
  rt_mr2: [816, 48],
  rt_mr3: [864, 48],
} as const;
