/** Tells the kinds of raw evidence apart by their first bytes. */

import { isHclReport } from '../azure/hcl.ts';
import { hclEvidence } from '../azure/verify.ts';
import { littleEndian } from '../core/cursor.ts';
import type { Evidence } from '../evidence.ts';
import { quoteEvidence, tdxEvidence } from '../intel/verify.ts';
import { isCose } from '../nitro/cose.ts';
import { nitroEvidence } from '../nitro/verify.ts';
import { bareEvidence } from '../nvidia/verify.ts';
import { snpEvidence } from '../snp/verify.ts';
import { isDeviceReport } from './devices.ts';

interface Binary {
  name: string;
  starts(bytes: Uint8Array): boolean;
  read(bytes: Uint8Array): Evidence;
}

/** An SNP report starts with a small 32-bit version; a quote with a 16-bit one and a key type. */
const BINARIES: Binary[] = [
  {
    name: 'an SEV-SNP report',
    starts: (bytes) => bytes.length >= 4 && bytes[0] !== 0 && littleEndian(bytes.subarray(0, 4)) < 32,
    read: snpEvidence,
  },
  {
    name: 'an Intel quote',
    starts: ([version = 0, high, key = 0]) => version > 0 && version < 9 && high === 0 && key > 0 && key < 9,
    read: quoteEvidence,
  },
  { name: 'a Nitro document', starts: isCose, read: nitroEvidence },
  { name: 'an HCL report', starts: isHclReport, read: hclEvidence },
  { name: 'a GPU report', starts: isDeviceReport, read: bareEvidence },
];

export function sniff(bytes: Uint8Array): Binary | undefined {
  return BINARIES.find(({ starts }) => starts(bytes));
}

/** dstack's `attestation.bin`: the version 0, a kind, and a report or quote after a length of two or four bytes. */
export function isDstack(bytes: Uint8Array): boolean {
  return bytes[0] === 0 && sniff(bytes.subarray(2 + 2 * ((bytes[2] ?? 0) & 3))) !== undefined;
}

/** For containers that say which of the two they hold. */
export function readReport(tee: 'snp' | 'tdx', bytes: Uint8Array): Evidence {
  return tee === 'tdx' ? tdxEvidence(bytes) : snpEvidence(bytes);
}
