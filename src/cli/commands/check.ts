import type { Command } from 'commander';
import { findWarnings } from '../../config/conflicts.ts';
import { configDigest, publicConfig } from '../../config/digest.ts';
import { clearCredentials, secretNames } from '../../config/secrets.ts';
import { checkFiles } from '../../gate/core/preflight.ts';
import { UsageError } from '../../util/errors.ts';
import { addConfigFlags, type ConfigFlags, readConfig } from '../flags/config.ts';
import { print, printJson } from '../output/print.ts';

async function check(flags: ConfigFlags & { json?: boolean }): Promise<void> {
  try {
    const config = await readConfig(flags);
    await checkFiles(config);
    const warnings = findWarnings(config);
    const digest = configDigest(config);
    const secrets = secretNames(config);
    if (flags.json)
      return printJson({
        valid: true,
        warnings,
        secrets,
        clear_credentials: clearCredentials(config),
        config_digest: digest,
        config: publicConfig(config),
      });
    for (const warning of warnings) console.error(`warning: ${warning}`);
    print(`The config is valid. Its digest is ${digest}.`);
    if (secrets.length > 0) print(`The gate starts locked, until "teegate unlock" gives it ${secrets.join(', ')}.`);
  } catch (error) {
    if (flags.json && error instanceof UsageError) printJson({ valid: false, errors: error.message.split('\n') });
    throw error;
  }
}

export function define(command: Command): void {
  addConfigFlags(command)
    .option('--json', 'print the effective config, without secrets, as JSON')
    .addHelpText('after', '\nExample:\n  teegate check -c config.yaml')
    .action(check);
}
