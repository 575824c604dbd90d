import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import type { ImageOptions } from '../../gate/lifecycle/image.ts';
import { createLog } from '../../gate/lifecycle/log.ts';
import { runGate } from '../../gate/lifecycle/start.ts';
import { messageOf } from '../../util/errors.ts';
import { addConfigFlags, type ConfigFlags, readConfig } from '../flags/config.ts';
import { stopRequested } from '../signals.ts';

const GRACE_MS = 1000;
const HELP = `
SIGHUP reloads keys, paths and limits. SIGTERM lets open streams finish, until drain-timeout.

Examples:
  teegate -c config.yaml
  teegate -c config.yaml --simulate tdx`;

async function serve(flags: ConfigFlags & ImageOptions & { simulate?: 'snp' | 'tdx' }): Promise<void> {
  const config = await readConfig(flags);
  const log = createLog(config);
  // A log reader that goes away must not take the gate with it.
  process.stderr.on('error', () => {});
  const starting = runGate(config, flags.simulate, log, flags);
  let reloading: Promise<unknown> = starting.catch(() => {});
  process.on('SIGHUP', () => {
    reloading = reloading
      .then(async () => (await starting).reload(await readConfig(flags)))
      .then(
        () => log.info({}, 'config reloaded'),
        (error) => log.error({ error: messageOf(error) }, 'the config was not reloaded; nothing has changed'),
      );
  });
  const stop = stopRequested();
  // A start may be waiting for a device or a host, and has no streams to drain.
  const gate = await Promise.race([starting, stop.then(() => sleep(GRACE_MS, undefined, { ref: false }))]);
  if (!gate) {
    log.info({}, 'stopped while starting');
    process.exit();
  }
  await Promise.race([stop, gate.failed ?? stop]);
  log.info({}, 'draining');
  // A device call or a name look-up cannot be cancelled, and must not outlast the deadline.
  await gate.close().finally(() => setTimeout(() => process.exit(), GRACE_MS).unref());
  log.info({}, 'stopped');
}

export function define(command: Command): void {
  const simulate = new Option('--simulate [platform]', 'run on a simulated TEE, whose evidence proves nothing');
  addConfigFlags(command)
    .addOption(simulate.choices(['snp', 'tdx']).preset('snp'))
    .addOption(new Option('--ready-file <path>', "for the image's init").hideHelp())
    .addOption(new Option('--model-key-sha256 <hex>', "for the image's init").hideHelp())
    .addHelpText('after', HELP)
    .action(serve);
}
