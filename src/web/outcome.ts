/** Verifies what the form names, and puts the outcome into words. */
import { downloadEvidence } from '../protocol/download.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { printable } from '../util/text.ts';
import { fail } from '../verify/core/fail.ts';
import { formatTime } from '../verify/core/time.ts';
import { VerificationError } from '../verify/errors.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { isDevice, PLATFORMS } from '../verify/platforms.ts';
import { describeCoverage } from '../verify/policy/coverage.ts';
import type { Check, VerifyResult } from '../verify/types.ts';
import { describeUnverified } from '../verify/unverified.ts';
import { verify } from '../verify/verify.ts';
import { readFiles, readForm, readOrigin } from './form.ts';

export interface PageOutcome {
  kind: 'idle' | 'busy' | 'verified' | 'partial' | 'simulated' | 'rejected' | 'undecided' | 'mistake';
  title: string;
  lines: string[];
  result?: Partial<VerifyResult>;
}

const UNSEEN_CONNECTION: Check = {
  name: 'tls-certificate',
  status: 'skipped',
  detail: 'a browser cannot see TLS certificates; teegate’s clients enforce this',
};

function skippedIn({ checks, others = [], dependencies }: VerifyResult): string[] {
  const own = checks.filter(({ status }) => status === 'skipped');
  return [...own.map(({ name }) => name), ...[...others, ...dependencies].flatMap(skippedIn)];
}

function accepted(result: VerifyResult, live: boolean, at: Date | undefined): PageOutcome {
  const unverified = [printable(describeUnverified(result))].filter(Boolean);
  if (result.simulated) {
    const lines = [
      'It is well formed, but software made it, not secure hardware. Send this server nothing private.',
      describeCoverage(result),
      ...unverified,
    ];
    return { kind: 'simulated', title: 'Simulated evidence proves nothing', lines, result };
  }
  const pinned = result.covers.length > 0;
  const what = result.covers.includes('workload') ? 'software' : result.covers.at(-1);
  const skipped = [...new Set(skippedIn(result))];
  const listed = result.dependencies.length > 0;
  const hardware = `This evidence comes from genuine ${PLATFORMS[result.platform].name} hardware`;
  const lines = [
    pinned
      ? `${hardware}, which started the ${what} you expect.`
      : `${hardware}.${isDevice(result.platform) ? '' : ' Give a measurement to check which software it started.'}`,
    describeCoverage(result),
    ...(skipped.length > 0 ? [`Not checked: ${skipped.join(', ')}.`] : []),
    ...unverified,
    ...(result.others ? [`The file holds ${result.others.length + 1} quotes, and each of them passed.`] : []),
    ...(listed ? ['Its dependencies are genuine too, but their software is unchecked.'] : []),
    ...(listed && skipped.includes('dependency-list') ? ['Their list is unbound: a relay may have changed it.'] : []),
    ...(at ? [`Judged as of ${formatTime(at.getTime())}.`] : []),
    ...(live ? [] : ['A file shows what was true when it was made, not what is running now.']),
  ];
  return {
    kind: pinned ? 'verified' : 'partial',
    title: pinned ? 'Verified' : 'Genuine hardware, unchecked software',
    lines,
    result,
  };
}

function refused({ code, message, checks, partial }: VerificationError): PageOutcome {
  const result = { ...partial, checks };
  const lines = message.split('\n');
  if (code !== 'collateral-unavailable') return { kind: 'rejected', title: `Rejected (${code})`, lines, result };
  const advice =
    'This page asks no vendor. Get what is missing with “teegate collateral”, and add it under “Policy and more”.';
  return { kind: 'undecided', title: 'Undecided', lines: checks.length > 0 ? [...lines, advice] : lines, result };
}

async function verifyForm(): Promise<PageOutcome> {
  if (!crypto.subtle) throw new UsageError('Browsers verify signatures only on https: pages and local files.');
  const options = await readForm();
  const [file] = await readFiles('evidence', (bytes) => bytes);
  if (file) return accepted(await verify(file, options), false, options.at);
  const origin = readOrigin();
  if (!origin) throw new UsageError('Give a server address or an evidence file.');
  const { bytes, nonce } = await downloadEvidence(origin, MAX_INPUT_BYTES).catch((error: unknown) =>
    fail(
      'collateral-unavailable',
      `No evidence came from ${origin}: ${messageOf(error)}.\nIt must be a teegate whose certificate this browser accepts. If the certificate is self-signed, open the address in a tab first.`,
    ),
  );
  const result = await verify(bytes, { ...options, channel: { nonce } });
  // Other formats bind a nonce too, but leave out the gate's GPUs and dependencies.
  if (!result.data) fail('binding-mismatch', "the reply is not a teegate's document: it may be a relay");
  return accepted({ ...result, checks: [...result.checks, UNSEEN_CONNECTION] }, true, options.at);
}

export function findOutcome(): Promise<PageOutcome> {
  return verifyForm().catch((error: unknown) =>
    error instanceof VerificationError
      ? refused(error)
      : { kind: 'mistake', title: 'Nothing was verified', lines: [messageOf(error)] },
  );
}
