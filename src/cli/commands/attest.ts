import { type Command, Option } from 'commander';
import { attest } from '../../attest/attest.ts';
import { readBytes } from '../../disk/read.ts';
import { fromHex, toHex, utf8 } from '../../util/bytes.ts';
import { UsageError } from '../../util/errors.ts';
import { addDeviceFlags, type DeviceFlags, readDeviceFlags } from '../flags/device.ts';
import { saveEvidence } from '../flags/files.ts';
import { addServiceFlags, readServiceFlags, type ServiceFlags } from '../flags/service.ts';
import { note, printJson } from '../output/print.ts';

interface AttestFlags extends DeviceFlags, ServiceFlags {
  reportData?: string;
  reportDataText?: string;
  reportDataFile?: string;
  staple?: boolean;
  out?: string;
}

const HELP = `
Examples:
  teegate attest --report-data "$(openssl rand -hex 32)" --staple --out evidence.json
  teegate attest --simulate tdx --report-data c0ffee | teegate verify - --report-data c0ffee --allow-simulated`;

async function readReportData({ reportData = '', reportDataText, reportDataFile }: AttestFlags): Promise<Uint8Array> {
  if (reportDataFile !== undefined) return readBytes(reportDataFile, 64);
  if (reportDataText !== undefined) return utf8(reportDataText);
  const digits = reportData.trim().replace(/^0x/i, '');
  const bytes = fromHex(digits);
  if (bytes) return bytes;
  if (/^[\da-f]+$/i.test(digits)) throw new UsageError('--report-data has an odd number of hex digits');
  // attestation-rs's flag of this name takes text.
  note(`--report-data is not hex, so its text is bound; verify with ${toHex(utf8(reportData))}`);
  return utf8(reportData);
}

export function define(command: Command): void {
  const text = new Option('--report-data-text <text>', 'bind this text, in UTF-8');
  const file = new Option('--report-data-file <file>', "bind this file's bytes; - is standard input");
  command
    .option('--report-data <hex>', 'up to 64 bytes to bind (32 on Azure), padded with zeros')
    .addOption(text.conflicts('reportData'))
    .addOption(file.conflicts(['reportData', 'reportDataText']))
    .option('-o, --out <file>', 'write the evidence here, not to standard output')
    .option('--staple', 'fetch collateral and include it, so that the evidence verifies offline')
    .addOption(new Option('--json', 'the output is always JSON').hideHelp());
  addServiceFlags(addDeviceFlags(command))
    .addHelpText('after', HELP)
    .action(async (flags: AttestFlags) => {
      const source = flags.staple ? readServiceFlags(flags) : undefined;
      const envelope = await attest(await readReportData(flags), { ...readDeviceFlags(flags), source });
      if (flags.out === undefined) printJson(envelope);
      else await saveEvidence(flags.out, envelope);
    });
}
