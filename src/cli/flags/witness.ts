/** The flags that say who signs witness records, and whose records to accept. */

import { type Command, InvalidArgumentError } from 'commander';
import { openDevice } from '../../attest/device.ts';
import { detectAll } from '../../attest/devices/detect.ts';
import { verifyTrusted } from '../../trust/verify.ts';
import { UsageError } from '../../util/errors.ts';
import { readHex } from '../../util/typed.ts';
import { parseDuration } from '../../util/units.ts';
import { parsePolicy } from '../../verify/policy/parse.ts';
import { readUrl } from '../../witness/fetch.ts';
import { GITHUB_ISSUER, openKeyring } from '../../witness/openpubkey/keys.ts';
import { openGithubSigner } from '../../witness/openpubkey/signer.ts';
import { supplyKeys } from '../../witness/supplied-keys.ts';
import { openTeeSigner } from '../../witness/tee.ts';
import type { RecordSigner, WitnessPolicy } from '../../witness/types.ts';
import { noteLog } from '../output/print.ts';
import { addDeviceFlags, type DeviceFlags, readDeviceFlags } from './device.ts';
import { repeatable } from './parsers.ts';
import { addPolicyFlags, type PolicyFlags, readOnePolicyFlags } from './policy.ts';
import { collateralOptions } from './service.ts';

export interface TrustFlags extends PolicyFlags {
  workflowRef?: string[];
  workflowSha?: string[];
  repository?: string;
  allowSelfHosted?: boolean;
  anySigner?: boolean;
  maxAge?: string;
  issuer?: string;
  jwks?: string[];
  jwksDir?: string;
  json?: boolean;
}

export interface SignerFlags extends TrustFlags, DeviceFlags {
  timeout?: number;
}

/** Node's timers overflow a little above 24 days. */
export function duration(text: string): number {
  const ms = parseDuration(text) ?? 0;
  if (ms < 100 || ms > 24 * 864e5) throw new InvalidArgumentError('Expected a duration from 100ms to 24d, such as 2h.');
  return ms;
}

export function addTrustFlags(command: Command): Command {
  command
    .optionsGroup('Records signed in GitHub Actions:')
    .option('--workflow-ref <ref>', 'a workflow to accept (repeatable; default: $EXPECTED_WORKFLOW_REF)', repeatable)
    .option('--workflow-sha <sha>', "a commit of the workflow's repository to accept (repeatable)", repeatable)
    .option('--repository <owner/name>', 'the repository whose run must have called the workflow')
    .option('--allow-self-hosted', 'accept a runner that is not hosted by GitHub')
    .option('--issuer <url>', `the OIDC issuer (default: ${GITHUB_ISSUER})`)
    .option('--jwks <file>', "the issuer's keys: a saved key set, or a record of it (repeatable)", repeatable)
    .option('--jwks-dir <dir>', "keep the issuer's keys here as they are fetched, and trust those kept");
  addPolicyFlags(command.optionsGroup('Records signed in a TEE:'), { several: false });
  for (const option of command.options) {
    if (option.long === '--report-data') option.hideHelp();
    if (['--at', '--offline', '--policy', '--allow-proxy'].includes(option.long ?? '')) option.helpGroup('Options:');
  }
  return command;
}

export function addSignerFlags(command: Command): Command {
  command.option('--timeout <duration>', 'the longest that fetching a URL may take (default: 30s)', duration);
  addTrustFlags(addDeviceFlags(command.optionsGroup('Signing in a TEE:')));
  command.options.find(({ long }) => long === '--at')?.hideHelp();
  return command;
}

function readWorkflowRefs({ workflowRef }: TrustFlags): string[] {
  const expected = process.env.EXPECTED_WORKFLOW_REF?.trim();
  const refs = workflowRef?.map((ref) => ref.trim()) ?? (expected ? [expected] : []);
  const odd = refs.find((ref) => !/^[^/@\s]+\/[^/@\s]+\/[^@]+@\S+$/.test(ref));
  if (odd === undefined) return refs;
  throw new UsageError(`expected a workflow such as OWNER/REPO/.github/workflows/FILE@refs/heads/main, found "${odd}"`);
}

/** The keys of `--jwks` are still to be supplied. */
async function readPins(flags: TrustFlags, defaultIssuer = GITHUB_ISSUER): Promise<WitnessPolicy> {
  if (flags.reportData !== undefined) throw new UsageError("--report-data does not apply: a record's payload sets it");
  const { repository, allowSelfHosted, anySigner, offline, allowProxy } = flags;
  const issuer = readUrl(flags.issuer ?? defaultIssuer).href.replace(/\/$/, '');
  const evidence = await readOnePolicyFlags(flags);
  if (flags.maxAge !== undefined) evidence.policy = parsePolicy({ ...evidence.policy, 'max-age': flags.maxAge });
  return {
    workflowRefs: readWorkflowRefs(flags),
    workflowShas: (flags.workflowSha ?? []).map((sha) => readHex(sha, '--workflow-sha', [20, 32])),
    repository,
    allowSelfHosted,
    anySigner,
    evidence,
    verifyEvidence: verifyTrusted,
    keyring: await openKeyring({ issuer, offline, allowProxy, folder: flags.jwksDir }),
  };
}

export async function readTrustFlags(flags: TrustFlags): Promise<WitnessPolicy> {
  const trust = await readPins(flags);
  await supplyKeys(flags.jwks ?? [], trust);
  return trust;
}

/** GitHub signs in a job that may ask for ID tokens, unless a TEE is asked for by name. */
async function openSigner(flags: SignerFlags): Promise<RecordSigner> {
  const { ACTIONS_ID_TOKEN_REQUEST_URL: requestUrl, ACTIONS_ID_TOKEN_REQUEST_TOKEN: requestToken } = process.env;
  const { allowProxy } = flags;
  const teeByName = flags.simulate !== undefined || flags.platform !== undefined;
  if (requestUrl && requestToken && !teeByName) {
    return openGithubSigner({ requestUrl, requestToken, allowProxy }, (issuer) => readPins(flags, issuer));
  }
  const trust = await readPins(flags);
  const options = readDeviceFlags(flags);
  if (!teeByName && (await detectAll(options)).length === 0) {
    throw new Error(
      'nothing here can sign: run in a TEE, or in a GitHub Actions job with the permission id-token: write, ' +
        'or pass --simulate',
    );
  }
  const collateral = !flags.offline && collateralOptions(flags);
  return openTeeSigner(await openDevice({ ...options, collateral, log: noteLog }), trust);
}

export async function withSigner<T>(flags: SignerFlags, use: (signer: RecordSigner) => Promise<T>): Promise<T> {
  if (flags.at !== undefined)
    throw new UsageError('--at does not apply: a previous record is verified as of its own time');
  const signer = await openSigner(flags);
  try {
    await supplyKeys(flags.jwks ?? [], signer.trust);
    return await use(signer);
  } finally {
    await signer.close();
  }
}
