/** sev-shim's document: a bare report or quote whose report data names the certificate (v1) or the keys (v2). */

import { gzipSync } from 'node:zlib';
import type { Device } from '../../attest/types.ts';
import type { Identity } from '../../certs/identity.ts';
import { descriptorOf } from '../../verify/platforms.ts';
import { REPORT_SIZE } from '../../verify/snp/report.ts';
import type { EvidenceEntry } from '../../verify/types.ts';
import { TINFOIL } from '../names.ts';

export interface TinfoilDocument {
  format: string;
  body: string;
}

/** Without the host's certificate table. */
export function bareReport({ kind, blob }: EvidenceEntry): Buffer {
  return Buffer.from(blob, 'base64').subarray(0, kind === 'sevsnp' ? REPORT_SIZE : undefined);
}

/** Resolves to nothing on a platform that cannot put 64 chosen bytes into a bare report. */
export async function tinfoilDocument(
  device: Device,
  version: 'v1' | 'v2',
  identity: Identity,
  hpkeKey: Buffer,
): Promise<TinfoilDocument | undefined> {
  const guest = descriptorOf(device.platform).tinfoil;
  if (!guest) return undefined;
  const reportData =
    version === 'v1' ? Buffer.from(identity.fingerprint) : Buffer.concat([Buffer.from(identity.spki, 'hex'), hpkeKey]);
  const [entry] = (await device.attest(reportData)).evidence;
  if (!entry || entry.manifest !== undefined) return undefined;
  const report = bareReport(entry);
  const body = (version === 'v1' ? report : gzipSync(report)).toString('base64');
  return { format: `${TINFOIL}/predicate/${guest}/${version}`, body };
}
