import { type Command, InvalidArgumentError } from 'commander';
import type { Diagnosis } from '../../attest/diagnosis.ts';
import { examine } from '../../attest/doctor.ts';
import { printable } from '../../util/text.ts';
import { addDeviceFlags, type DeviceFlags, readDeviceFlags } from '../flags/device.ts';
import { saveEvidence } from '../flags/files.ts';
import { addServiceFlags, readServiceFlags, type ServiceFlags } from '../flags/service.ts';
import { print, printJson } from '../output/print.ts';
import { formatDetails } from '../output/report.ts';

interface DoctorFlags extends DeviceFlags, ServiceFlags {
  gpus?: number;
  offline?: boolean;
  save?: string;
  json?: boolean;
}

const HELP = `
Exit status: 0 healthy, 1 something to fix, 2 bad usage, 3 undecided (collateral could not be had).

Example:
  sudo teegate doctor --save evidence.json`;

const EXIT_STATUS = { healthy: 0, failed: 1, undecided: 3 };

function gpuCount(text: string): number {
  if (!/^([1-9]|1[0-6])$/.test(text)) throw new InvalidArgumentError('Expected a number from 1 to 16.');
  return Number(text);
}

function verdictOf({ verdict, simulated, launch_digest }: Diagnosis): string {
  if (verdict === 'failed') return 'FAILED. This machine gives no evidence that clients accept by default.';
  if (verdict === 'undecided')
    return 'UNDECIDED. The device answers, but its evidence needs collateral to be verified.';
  return `HEALTHY. The ${simulated ? 'SIMULATED ' : ''}evidence verifies, with the launch digest\n  ${launch_digest}`;
}

export function define(command: Command): void {
  addServiceFlags(addDeviceFlags(command))
    .option('--gpus <count>', 'the fewest NVIDIA GPUs to accept (default: those that are present)', gpuCount)
    .option('--offline', 'fetch no collateral')
    .option('--save <file>', 'save the evidence and findings for a bug report (they identify the chip)')
    .option('--json', 'print the findings as JSON')
    .addHelpText('after', HELP)
    .action(async (flags: DoctorFlags) => {
      const source = flags.offline ? undefined : readServiceFlags(flags);
      const { evidence, ...diagnosis } = await examine(readDeviceFlags(flags), source, flags.gpus);
      process.exitCode = EXIT_STATUS[diagnosis.verdict];
      const fixes = new Set(diagnosis.checks.flatMap(({ fix }) => (fix ? `To fix: ${printable(fix)}.` : [])));
      if (flags.json) printJson(diagnosis);
      else print([...formatDetails({ checks: diagnosis.checks }), verdictOf(diagnosis), ...fixes].join('\n'));
      if (flags.save !== undefined) {
        const doctor = { version: 1, time: new Date(), node: process.version, ...diagnosis };
        await saveEvidence(flags.save, { ...evidence, doctor });
      }
    });
}
