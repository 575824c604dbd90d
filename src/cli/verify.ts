import type { Command } from 'commander';
import { verifyTrusted } from '../trust/verify.ts';
import { UsageError } from '../util/errors.ts';
import { readEvidenceFile } from './policy-files.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from './policy-flags.ts';
import { report } from './report.ts';
import { addServerFlags, readServerFlags, type ServerFlags } from './server-flags.ts';

const HELP = `
Exit status: 0 verified, 1 rejected, 2 bad usage, 3 undecided (collateral or the server could not be had).

Examples:
  teegate verify https://gate.example --measurement <hex>
  teegate verify report.bin --measurement <hex>
  teegate verify quote.bin --collateral collateral.json --policy policy.yaml --offline --json`;

export function define(command: Command): void {
  addServerFlags(addPolicyFlags(command))
    .argument('<evidence>', "a server's https: URL, a file in any supported form, or - for standard input")
    .option('--json', 'print the result as JSON')
    .addHelpText('after', HELP)
    .action(async (target: string, flags: PolicyFlags & ServerFlags & { json?: boolean }) => {
      const options = await readPolicyFlags(flags);
      if (/^[a-z]+:\/\//i.test(target.trim())) {
        const [{ verifyServer }, server] = await Promise.all([import('../client/live.ts'), readServerFlags(flags)]);
        return report(() => verifyServer(target, { ...options, ...server }), flags.json);
      }
      if (flags.requireWebPki || flags.ca || flags.clientCert || flags.fallback === false) {
        throw new UsageError('--require-web-pki, --ca, --client-cert and --no-fallback need a URL, not a file');
      }
      await report(async () => verifyTrusted(await readEvidenceFile(target), options), flags.json);
    });
}
