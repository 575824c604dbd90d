/** The flags that say what evidence to accept, shared by every command that verifies. */

import type { Command } from 'commander';
import { readBytes } from '../../disk/read.ts';
import type { TrustedOptions } from '../../trust/verify.ts';
import { fromHex } from '../../util/bytes.ts';
import { readCount, readHex, readTime, refuse } from '../../util/typed.ts';
import { MAX_INPUT_BYTES } from '../../verify/input/types.ts';
import { readOptions } from '../../verify/options.ts';
import { withMeasurements } from '../../verify/policy/coverage.ts';
import { parsePolicies, type WithOnePolicy } from '../../verify/policy/several.ts';
import { addEndorsementFlags, type EndorsementFlags, readEndorsementFlags } from './endorsement.ts';
import { readCertificateFiles, readCollateralFile, readPolicyFile } from './files.ts';
import { once, repeatable } from './parsers.ts';
import { addServiceFlags, readServiceFlags, type ServiceFlags } from './service.ts';

export interface PolicyFlags extends ServiceFlags, EndorsementFlags {
  at?: string;
  offline?: boolean;
  certs?: string[];
  collateral?: string[];
  eventLog?: string;
  trustRoot?: string[];
  measurement?: string[];
  reportData?: string;
  initData?: string;
  maxVmpl?: string;
  policy?: string[];
  skip?: string[];
  allowDebug?: boolean;
  allowSimulated?: boolean;
}

/** `several` is whether the command takes more than one policy, and `saved` whether it judges saved evidence. */
export function addPolicyFlags(command: Command, { several = true, saved = true } = {}): Command {
  const choice = several ? '; of several, the evidence must meet one whole (repeatable)' : '';
  command
    .option('--measurement <hex>', 'a launch digest to accept, if any policy does too (repeatable)', repeatable)
    .option('--policy <file>', `a policy in YAML or JSON${choice}`, repeatable);
  if (saved) {
    command
      .option(
        '--report-data <hex>',
        "the expected report data, zero-padded; on Azure, the TPM quote's nonce; for GPUs, theirs",
        once,
      )
      .option('--event-log <file>', 'a CCEL or dstack event log to replay against the RTMRs', once)
      .option('--at <time>', 'verify as of this ISO 8601 time (default: now)');
  }
  command
    .option(
      '--init-data <hex>',
      'the expected host data or MRCONFIGID, zero-padded; on Azure, what PCR 8 measured',
      once,
    )
    .option('--max-vmpl <n>', 'the highest VMPL to accept an SEV-SNP report from (default: 0)')
    .option('--skip <checks>', 'checks to leave out: revocation, tcb, rim', repeatable)
    .option('--allow-debug', 'accept a guest that its host can read')
    .option('--allow-simulated', 'accept simulated evidence, which proves nothing')
    .option('--offline', 'fetch no collateral, endorsement or key; a URL that you name is still asked')
    .option('--certs <file|dir>', "certificates, CRLs, and NVIDIA's RIMs and OCSP answers (repeatable)", repeatable)
    .option('--collateral <file>', "Intel's collateral, as dcap-qvl's JSON (repeatable)", repeatable)
    .option('--trust-root <file>', 'a root certificate, in place of the built-in ones (repeatable)', repeatable);
  return addServiceFlags(addEndorsementFlags(command));
}

function readData(text: string | undefined, flag: string): Uint8Array | undefined {
  const bytes = text === undefined ? undefined : fromHex(readHex(text, flag));
  return bytes && bytes.length > 64 ? refuse(flag, `expected at most 64 bytes, found ${bytes.length}`) : bytes;
}

/** Reads the files that the flags name. A mistake is a `UsageError`. */
export async function readPolicyFlags(flags: PolicyFlags): Promise<TrustedOptions> {
  const written = (await Promise.all((flags.policy ?? []).map(readPolicyFile))).flat();
  const digests = flags.measurement?.map((hex) => readHex(hex, '--measurement', [32, 48]));
  const policies = parsePolicies(written.length > 1 ? written : written[0]).map((one) =>
    withMeasurements(one, digests),
  );
  const options: TrustedOptions = {
    at: flags.at === undefined ? undefined : readTime(flags.at, '--at'),
    policy: policies.length > 1 ? policies : policies[0],
    certs: flags.certs && (await readCertificateFiles(flags.certs)),
    trustRoots: flags.trustRoot && (await readCertificateFiles(flags.trustRoot)),
    collateral: flags.collateral && (await Promise.all(flags.collateral.map(readCollateralFile))).flat(),
    eventLog: flags.eventLog === undefined ? undefined : await readBytes(flags.eventLog, MAX_INPUT_BYTES),
    reportData: readData(flags.reportData, '--report-data'),
    initData: readData(flags.initData, '--init-data'),
    maxVmpl: flags.maxVmpl === undefined ? undefined : readCount(flags.maxVmpl, '--max-vmpl'),
    skip: flags.skip?.flatMap((names) => names.split(',')),
    allowDebug: flags.allowDebug,
    allowSimulated: flags.allowSimulated,
    offline: flags.offline,
    allowProxy: flags.allowProxy,
    source: readServiceFlags(flags),
    ...(await readEndorsementFlags(flags)),
  };
  // A long-running command should hear of a mistake now, not at its first verification.
  readOptions({ ...options, policy: undefined });
  return options;
}

/** For a command that reads more from a policy than whether it is met. */
export async function readOnePolicyFlags(flags: PolicyFlags): Promise<WithOnePolicy<TrustedOptions>> {
  const { policy, ...options } = await readPolicyFlags(flags);
  return Array.isArray(policy) ? refuse('--policy', 'this command takes only one policy') : { ...options, policy };
}
