import { stat } from 'node:fs/promises';
import type { AddressInfo } from 'node:net';
import { type Command, Option } from 'commander';
import { writeAtomic } from '../../disk/write.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { witness } from '../../witness/create.ts';
import { readUrl } from '../../witness/fetch.ts';
import { listChains, listFolder } from '../../witness/folder.ts';
import { createMetrics, serveMetrics } from '../../witness/metrics.ts';
import { readTargets } from '../../witness/targets.ts';
import { verifyFiles } from '../../witness/verify.ts';
import { type WatchOutcome, watch } from '../../witness/watch.ts';
import { portNumber } from '../flags/parsers.ts';
import {
  addSignerFlags,
  addTrustFlags,
  duration,
  readTrustFlags,
  type SignerFlags,
  type TrustFlags,
  withSigner,
} from '../flags/witness.ts';
import { note, print, printJson } from '../output/print.ts';
import { formatOutcome, formatVerification, formatWitnessed } from '../output/witness.ts';

const MAX_RECORDS = 10_000;

const CREATE_HELP = `
A GitHub Actions job with the permission id-token: write signs with its ID token; anything else needs a TEE.
The previous record must be this signer's own, or that of one pinned with the flags above.

Examples:
  teegate witness create https://example.com/jwks.json --out 1.json --simulate
  teegate witness create https://example.com/jwks.json --out 2.json --previous 1.json --simulate`;

const VERIFY_HELP = `
Exit status: 0 verified, 1 rejected, 2 bad usage, 3 undecided (a key or collateral could not be had).

Examples:
  teegate witness verify 1.json 2.json --measurement <hex>
  teegate witness verify old.json --at 2026-04-01T12:00:00Z --jwks saved.json \\
    --workflow-ref OWNER/REPO/.github/workflows/witness-create.yml@refs/heads/main`;

const WATCH_HELP = `
A single round exits with status 1 if any URL failed, or if it was interrupted.

Examples:
  teegate witness watch https://example.com/jwks.json --simulate
  teegate witness watch oidc-providers.json --dir /var/lib/witness --interval 2h --metrics-port 9464`;

interface WatchFlags extends SignerFlags {
  dir: string;
  interval?: number;
  metricsPort?: number;
  metricsHost: string;
  metricsFile?: string;
}

async function runCreate(target: string, flags: SignerFlags & { out: string; previous?: string }): Promise<void> {
  const url = readUrl(target);
  const { out, previous, timeout: timeoutMs, allowProxy } = flags;
  const result = await withSigner(flags, (signer) => witness(url, { signer, out, previous, timeoutMs, allowProxy }));
  if (flags.json) printJson(result);
  else print(formatWitnessed(result));
}

async function recordsAt(path: string): Promise<string[]> {
  if (!(await stat(path).catch(() => undefined))?.isDirectory()) return [path];
  const own = await listFolder(path, /^[^.].*\.json$/i);
  const files = own.length > 0 ? own : await listChains(path);
  if (files.length === 0) throw new UsageError(`${path} holds no .json files`);
  return files;
}

async function runVerify(paths: string[], flags: TrustFlags & { complete?: boolean; url?: string }): Promise<void> {
  const files = (await Promise.all(paths.map(recordsAt))).flat();
  if (files.length > MAX_RECORDS) throw new UsageError(`at most ${MAX_RECORDS} records can be verified at once`);
  const url = flags.url === undefined ? undefined : readUrl(flags.url).href;
  const result = await verifyFiles(files, await readTrustFlags(flags), { complete: flags.complete, url });
  if (result.error) process.exitCode = result.error.code === 'collateral-unavailable' ? 3 : 1;
  if (flags.json) printJson(result);
  else print(formatVerification(result));
}

async function runWatch(sources: string[], flags: WatchFlags): Promise<void> {
  const { dir: folder, interval: intervalMs, timeout: timeoutMs, allowProxy, metricsPort, metricsFile } = flags;
  const targets = await readTargets(sources);
  const metrics = createMetrics();
  const server = metricsPort === undefined ? undefined : await serveMetrics(metrics, metricsPort, flags.metricsHost);
  if (server) note(`serving /metrics on port ${(server.address() as AddressInfo).port}`);
  const stop = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stop.abort());
  stop.signal.addEventListener('abort', noteFailure);

  function noteFailure(): void {
    if (intervalMs === undefined) process.exitCode = 1;
  }

  function onOutcome(outcome: WatchOutcome): void {
    metrics.count(outcome);
    if (outcome.status === 'failed') noteFailure();
    if (flags.json) printJson(outcome, 0);
    else print(formatOutcome(outcome));
  }

  async function afterRound(): Promise<void> {
    if (metricsFile === undefined) return;
    await writeAtomic(metricsFile, await metrics.render(), { mode: 0o644 }).catch((error: unknown) => {
      note(`cannot write ${metricsFile}: ${messageOf(error)}`);
      noteFailure();
    });
  }

  const options = { folder, intervalMs, timeoutMs, allowProxy, signal: stop.signal, onOutcome, afterRound };
  await withSigner(flags, (signer) => watch(targets, { ...options, signer })).finally(() =>
    server?.close().closeAllConnections(),
  );
}

export function define(command: Command): void {
  command.addHelpText('after', '\nExample:\n  teegate witness create https://example.com/ --out 1.json --simulate');

  const create = command
    .command('create')
    .description('Fetch a URL and write a signed record of what it served')
    .argument('<url>', 'an HTTPS URL')
    .requiredOption('-o, --out <file>', 'where to write the record; it must not exist')
    .option('--previous <file>', 'the record to follow; nothing is written if the content is the same')
    .option('--json', 'print the result as JSON');
  addSignerFlags(create).addHelpText('after', CREATE_HELP).action(runCreate);

  const verify = command
    .command('verify')
    .description('Verify records, and the chains that they form')
    .argument('<records...>', 'files or folders of them, in any order')
    .option('--url <url>', 'the URL that the records must be of')
    .option('--max-age <duration>', "how old the newest record may be (default: the policy's, or 24h for GitHub's)")
    .option('--complete', 'each chain must reach back to its first record')
    .option('--any-signer', 'accept a workflow or measurement that is not pinned, which could be anyone')
    .option('--json', 'print the result as JSON');
  addTrustFlags(verify).addHelpText('after', VERIFY_HELP).action(runVerify);

  const watching = command
    .command('watch')
    .description('Keep a chain of records for each of several URLs')
    .argument('[sources...]', "URLs, files with one on each line, or url-oracle's provider file", [
      'oidc-providers.json',
    ])
    .option('--dir <dir>', 'where the records are kept, in a folder for each URL', 'records')
    .option('--interval <duration>', 'go on watching, with a round this often', duration)
    .addOption(new Option('--once', 'stop after one round (the default)').conflicts('interval'))
    .option('--metrics-port <port>', 'serve /metrics on this port', portNumber)
    .option('--metrics-host <host>', 'the address to serve them on', '127.0.0.1')
    .option('--metrics-file <file>', 'write the metrics to this file after each round')
    .option('--json', 'print a line of JSON for each visit');
  addSignerFlags(watching).addHelpText('after', WATCH_HELP).action(runWatch);
}
