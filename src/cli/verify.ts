import type { Command } from 'commander';
import { verifyTrusted } from '../trust/verify.ts';
import { readEvidenceFile } from './policy-files.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from './policy-flags.ts';
import { report } from './report.ts';

const HELP = `
Exit status: 0 verified, 1 rejected, 2 bad usage, 3 undecided (collateral could not be had).

Examples:
  teegate verify report.bin --measurement <hex>
  teegate verify quote.bin --collateral collateral.json --policy policy.yaml --offline --json`;

export function define(command: Command): void {
  addPolicyFlags(command)
    .argument('<evidence>', 'a file in any supported form, or - for standard input')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', HELP)
    .action(async (target: string, flags: PolicyFlags & { json?: boolean }) => {
      const options = await readPolicyFlags(flags);
      await report(async () => verifyTrusted(await readEvidenceFile(target), options), flags.json);
    });
}
