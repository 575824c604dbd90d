import type { Command } from 'commander';
import { detectAll } from '../../attest/devices/detect.ts';
import { diagnose } from '../../attest/devices/diagnose.ts';
import { addRootFlag } from '../flags/device.ts';
import { print, printJson } from '../output/print.ts';

const HELP = `
Exit status: 0 if there is a TEE, 1 if there is none.

Example:
  teegate detect`;

export function define(command: Command): void {
  addRootFlag(command)
    .option('--json', 'print every platform on offer, as JSON')
    .addHelpText('after', HELP)
    .action(async ({ root, json }: { root?: string; json?: boolean }) => {
      const available = await detectAll({ root });
      const [platform = null] = available;
      if (json) printJson({ platform, available });
      if (!platform) throw new Error(`no TEE found: ${await diagnose({ root })}`);
      if (!json) print(platform);
    });
}
