import type { Command } from 'commander';
import { fromHex } from '../../util/bytes.ts';
import { readHex } from '../../util/typed.ts';
import { once } from '../flags/parsers.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from '../flags/policy.ts';
import { addServerFlags, type ServerFlags } from '../flags/server.ts';
import { verifyTarget } from '../flags/target.ts';
import { report } from '../output/report.ts';

const HELP = `
Exit status: 0 verified, 1 rejected, 2 bad usage, 3 undecided (collateral or the server could not be had).

Examples:
  teegate verify https://gate.example --measurement <hex>
  teegate verify report.bin --measurement <hex>
  teegate verify quote.bin --collateral collateral.json --policy policy.yaml --offline --json`;

export function define(command: Command): void {
  addServerFlags(addPolicyFlags(command))
    .argument('<evidence>', "a server's https: URL, a file in any supported form, or - for standard input")
    .option('--nonce <hex>', 'the nonce that you sent for this file, which its evidence must bind', once)
    .option('--json', 'print the result as JSON')
    .addHelpText('after', HELP)
    .action(async (target: string, flags: PolicyFlags & ServerFlags & { json?: boolean; nonce?: string }) => {
      const options = await readPolicyFlags(flags);
      if (flags.nonce !== undefined) options.channel = { nonce: fromHex(readHex(flags.nonce, '--nonce')) };
      await report(() => verifyTarget(target, options, flags), flags.json);
    });
}
