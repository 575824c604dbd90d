import type { Command } from 'commander';
import { readBytes } from '../../disk/read.ts';
import { fromHex } from '../../util/bytes.ts';
import { readHex } from '../../util/typed.ts';
import { MAX_BODY_BYTES } from '../../verify/input/types.ts';
import { BODIES } from '../../verify/receipts/check.ts';
import { once } from '../flags/parsers.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from '../flags/policy.ts';
import { addServerFlags, type ServerFlags } from '../flags/server.ts';
import { verifyTarget } from '../flags/target.ts';
import { report } from '../output/report.ts';

interface VerifyFlags extends PolicyFlags, ServerFlags {
  json?: boolean;
  nonce?: string;
  save?: string;
  request?: string;
  reply?: string;
}

const HELP = `
Exit status: 0 verified, 1 rejected, 2 bad usage, 3 undecided (collateral or the server could not be had).

Examples:
  teegate verify https://gate.example --measurement <hex>
  teegate verify receipt.json --request request.json --reply reply.txt --policy policy.yaml --offline
  teegate verify report.bin --measurement <hex>
  teegate verify quote.bin --collateral collateral.json --policy policy.yaml --offline --json`;

export function define(command: Command): void {
  addServerFlags(addPolicyFlags(command))
    .argument(
      '<evidence>',
      "a server's https: URL, a receipt or other file in any supported form, or - for standard input",
    )
    .option('--nonce <hex>', 'the nonce that you sent for this file, which its evidence must bind', once)
    .option('--save <file>', 'once a server has passed, write its evidence and collateral here', once)
    .option('--request <file>', 'the body that was sent, which a receipt must cover', once)
    .option('--reply <file>', 'the body that was read, which a receipt must cover', once)
    .option('--json', 'print the result as JSON')
    .addHelpText('after', HELP)
    .action(async (target: string, flags: VerifyFlags) => {
      const options = await readPolicyFlags(flags);
      if (flags.nonce !== undefined) options.channel = { nonce: fromHex(readHex(flags.nonce, '--nonce')) };
      for (const name of BODIES) {
        const path = flags[name];
        if (path !== undefined) options.bodies = { ...options.bodies, [name]: await readBytes(path, MAX_BODY_BYTES) };
      }
      await report(() => verifyTarget(target, options, flags), flags.json);
    });
}
