import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { httpsUrl } from '../../client/requirements.ts';
import { createUnlocker, type Unlocker } from '../../client/unlock.ts';
import { codeOf, messageOf } from '../../util/errors.ts';
import { once } from '../flags/parsers.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from '../flags/policy.ts';
import { readSecretsFile, readSignerFile } from '../flags/secrets.ts';
import { readServerFlags } from '../flags/server.ts';
import { note, print } from '../output/print.ts';
import { stopRequested } from '../signals.ts';

const WATCH_MS = 3000;
const HELP = `
The policy must cover the workload. What it asks of GPUs is left aside, since a locked gate has not attested them yet.

Exit status: 0 unlocked (or not locked), 1 rejected or failed, 2 bad usage, 3 undecided (collateral or the gate could not be had).

Example:
  teegate unlock https://gate.example --policy policy.yaml --signer owner.json --secrets secrets.yaml`;

type Flags = PolicyFlags & { signer: string; secrets: string; watch?: boolean; timeout?: string };

const say = (wasLocked: boolean): void => print(wasLocked ? 'The gate is unlocked.' : 'The gate is not locked.');

/** A refusal ends it only at its first try, while someone is there to mend the cause. */
async function watch({ unlock, knowsChip }: Unlocker): Promise<never> {
  let [hasPassed, reported] = [false, ''];
  for (let isFirst = true; ; isFirst = false, await sleep(WATCH_MS)) {
    try {
      const wasLocked = await unlock();
      if (wasLocked || !hasPassed) say(wasLocked);
      [hasPassed, reported] = [true, ''];
    } catch (error) {
      if (isFirst && codeOf(error) !== 'collateral-unavailable') throw error;
      if (!knowsChip()) {
        note('--watch waits for a gate only if the policy pins its chip_id or ppid');
        throw error;
      }
      if (messageOf(error) !== reported) note(messageOf(error));
      reported = messageOf(error);
    }
  }
}

async function run(target: string, flags: Flags): Promise<void> {
  const url = httpsUrl(target);
  const options = { ...(await readPolicyFlags(flags)), ...(await readServerFlags(flags)) };
  const { publicKey, privateKey } = await readSignerFile(flags.signer);
  const owner = { publicKey, privateKey, secrets: await readSecretsFile(flags.secrets) };
  const unlocker = createUnlocker(url, options, owner, flags.watch === true);
  if (!flags.watch) return say(await unlocker.unlock());
  void stopRequested().then(() => process.exit());
  await watch(unlocker);
}

export function define(command: Command): void {
  command
    .argument('<url>', "the gate's https: URL")
    .requiredOption('--signer <file>', 'the signer whose public key is secrets.owner-public-key', once)
    .requiredOption('--secrets <file>', 'YAML, from names to values, or - for standard input', once)
    .option(
      '--watch',
      'unlock it again after each restart, on the chip that it unlocks at its first try, or one that the policy pins',
    )
    .option('--timeout <duration>', 'for connecting, and for each request for evidence (default: 30s)');
  addPolicyFlags(command, { saved: false }).addHelpText('after', HELP).action(run);
}
