/** SEV-SNP: the firmware's reports, or an SVSM's service reports. */

import { UsageError } from '../../util/errors.ts';
import { REPORT_SIZE } from '../../verify/snp/report.ts';
import type { EvidenceEntry } from '../../verify/types.ts';
import { trimCertificateTable } from '../formats/snp.ts';
import { pathOf, readLine } from '../host/files.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { sevGuestReport, survivesThrottling } from './sev-guest.ts';
import { hasTsmProvider, type TsmEntry, tsmReport, withTsmEntry } from './tsm.ts';

export async function openSnp(options: MachineOptions): Promise<Attester> {
  if (await hasTsmProvider(options, 'sev_guest')) {
    return { collect: (reportData) => withTsmEntry(options, (entry) => throughTsm(entry, reportData, options)) };
  }
  if (options.svsm) throw new Error('SVSM reports need write access to configfs-tsm, on Linux 6.10 or later');
  const vmpl = options.vmpl ?? Number((await readLine(pathOf(options, 'vmpl'))) ?? 0);
  return {
    fragile: !survivesThrottling((await readLine(pathOf(options, 'kernel'))) ?? ''),
    async collect(reportData) {
      const { report, table } = await sevGuestReport(pathOf(options, 'sevGuest'), reportData, vmpl);
      return [snpEntry(report, table)];
    },
  };
}

function snpEntry(report: Buffer, table: Buffer): EvidenceEntry {
  if (report.length !== REPORT_SIZE)
    throw new Error(`expected a report of ${REPORT_SIZE} bytes, found ${report.length}`);
  return { kind: 'sevsnp', blob: Buffer.concat([report, trimCertificateTable(table)]).toString('base64') };
}

async function throughTsm(entry: TsmEntry, data: Uint8Array, { vmpl, svsm }: MachineOptions): Promise<EvidenceEntry[]> {
  // The level must be written: it defaults to 0 even where the floor is higher.
  const floor = Number(String(await entry.read('privlevel_floor')));
  if (vmpl !== undefined && vmpl < floor) {
    throw new UsageError(`this guest runs at VMPL ${floor}, so it cannot ask for a report at VMPL ${vmpl}`);
  }
  await entry.write('privlevel', String(vmpl ?? floor));
  if (svsm) await chooseService(entry, svsm);
  const evidence = snpEntry(await tsmReport(entry, data), await entry.read('auxblob'));
  return [svsm ? { ...evidence, manifest: (await entry.read('manifestblob')).toString('base64') } : evidence];
}

async function chooseService(entry: TsmEntry, svsm: NonNullable<MachineOptions['svsm']>): Promise<void> {
  const names = await entry.names();
  if (names.includes('service_provider')) await entry.write('service_provider', 'svsm');
  // Kernels that carry the feature's first patches have a switch instead.
  else if (names.includes('svsm')) await entry.write('svsm', '1');
  else throw new Error('this guest does not run under an SVSM, or its kernel is older than 6.10');
  if (svsm.serviceGuid !== undefined) await entry.write('service_guid', svsm.serviceGuid);
  if (svsm.manifestVersion !== undefined) await entry.write('service_manifest_version', String(svsm.manifestVersion));
}
