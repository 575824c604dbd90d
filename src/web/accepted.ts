/** The verdict on evidence that passed. It says no more than was proven. */
import { attempt } from '../verify/core/fail.ts';
import { formatTime } from '../verify/core/time.ts';
import { isDevice, PLATFORMS } from '../verify/platforms.ts';
import { describeCoverage, requireFitToSend } from '../verify/policy/coverage.ts';
import { describeReceipt, summariseReceipt } from '../verify/receipts/words.ts';
import type { Receipt, VerifyOptions, VerifyResult } from '../verify/types.ts';
import { describeUnverified } from '../verify/unverified.ts';
import type { Chosen } from './recognise.ts';
import { DO_NOT_RELY, DO_NOT_SEND, type Verdict } from './verdict.ts';
import { isDebug, SKIPPED } from './words.ts';

const counted = (count: number, one: string, many: string): string => `${count} ${count === 1 ? one : many}`;

function skippedIn({ checks, others = [], dependencies }: VerifyResult): string[] {
  const own = checks.filter(({ status }) => status === 'skipped');
  return [...own.map(({ name }) => name), ...[...others, ...dependencies].flatMap(skippedIn)];
}

function gpusBehind({ dependencies }: VerifyResult): number {
  return dependencies.reduce((sum, one) => sum + (one.gpus?.length ?? 0) + gpusBehind(one), 0);
}

function describeGpus({ platform, gpus = [], switches = [], simulated }: VerifyResult, file?: Chosen): string {
  if (platform === 'nvidia-switch') return `No GPUs were attested, only ${counted(gpus.length, 'switch', 'switches')}.`;
  if (gpus.length === 0) {
    return file?.carriesGpus
      ? 'No GPUs were attested. The file holds GPU reports: to check them, pin the software and put “gpus: {min-count: 1}” in “Policy”.'
      : 'No GPUs were attested. If the model runs on one, nothing here shows that it keeps a prompt private.';
  }
  const more = switches.length > 0 ? `, with ${counted(switches.length, 'switch', 'switches')}` : '';
  return `${counted(gpus.length, 'GPU', 'GPUs')} attested${more}${simulated ? ', in simulation' : ''}.`;
}

function describeSoftware(result: VerifyResult): string {
  const { covers, platform } = result;
  if (isDevice(platform) || covers.includes('workload')) return describeCoverage(result);
  if (covers.length === 0) return 'Nothing is pinned, so it could be anything. Fill in “Expected measurement”.';
  return covers.includes('kernel')
    ? 'The firmware and kernel are pinned. The service that they started may not be.'
    : 'The firmware is pinned. The kernel and the service may not be.';
}

/** It agrees with teegate's clients on which pins are enough to send. */
function judge(result: VerifyResult, skipped: string[]): Verdict {
  if (result.simulated) {
    const reason = 'Software made this evidence, not secure hardware.';
    return { kind: 'simulated', title: 'Simulated evidence proves nothing', answer: DO_NOT_SEND, reason };
  }
  if (skipped.some(isDebug)) {
    const own = result.checks.some(({ name, status }) => isDebug(name) && status === 'skipped');
    const title = `The host can read ${own ? 'this machine' : 'a machine behind this one'}`;
    const reason = 'Debugging is on, so whoever runs the host can read and change its memory.';
    return { kind: 'exposed', title, answer: DO_NOT_SEND, reason };
  }
  if (isDevice(result.platform)) {
    const reason = 'This evidence is for devices alone, and says nothing of a server.';
    return { kind: 'partial', title: 'Genuine devices, unchecked server', answer: DO_NOT_SEND, reason };
  }
  if (skipped.includes('unlocked')) {
    const reason = 'It waits for its owner, and has not checked its GPUs or the services behind it.';
    return { kind: 'partial', title: 'The service is locked', answer: DO_NOT_SEND, reason };
  }
  const ownDemand = result.checks.some(({ name }) => name === 'must-cover');
  if (!ownDemand && !attempt(() => requireFitToSend(result))) {
    const title = `Genuine hardware, ${result.covers.length > 0 ? 'partly checked' : 'unchecked'} software`;
    return { kind: 'partial', title, answer: DO_NOT_SEND, reason: 'Software that is not pinned could pass it on.' };
  }
  const conditions = [
    !result.covers.includes('workload') && 'the service’s publisher says that these pins cover all of it',
    skipped.some((name) => name !== 'tls-certificate') && 'you accept what was not checked',
  ].filter(Boolean);
  const answer = `You can send a prompt${conditions.length > 0 ? ', with care' : ''}.`;
  const proviso = conditions.length > 0 ? `Do so only if ${conditions.join(', and ')}. ` : '';
  const reason = `${proviso}Send it through a teegate client with the same pins, which checks each connection.`;
  return { kind: 'verified', title: 'Verified', answer, reason };
}

/** The question is no longer whether to send a prompt. */
function onReceipt(receipt: Receipt, { kind }: Verdict): Partial<Verdict> {
  if (kind === 'verified') return { answer: 'The machine is the one you expect.', reason: summariseReceipt(receipt) };
  return {
    answer: DO_NOT_RELY,
    ...(kind === 'partial' && { reason: 'Software that is not pinned could sign anything.' }),
  };
}

function notesOn(result: VerifyResult, { at }: VerifyOptions, file?: Chosen): string[] {
  const { pinned, covers, others, dependencies } = result;
  const gpus = counted(gpusBehind(result), 'GPU', 'GPUs');
  return [
    file && 'A file shows what was true when it was made, not what is running now.',
    at && `Judged as of ${formatTime(at.getTime())}.`,
    others && `The file holds ${others.length + 1} quotes, and each of them passed.`,
    dependencies.length > 0 && `Its dependencies passed too, with ${gpus} attested, but their software is unchecked.`,
    pinned.length > 0 && !covers.includes('workload') && `For “Policy”: ${describeCoverage(result)}`,
    describeUnverified(result),
  ].filter((note): note is string => Boolean(note));
}

export function accepted(result: VerifyResult, options: VerifyOptions, file?: Chosen): Verdict {
  const skipped = skippedIn(result);
  const unchecked = new Set(skipped.filter((name) => !isDebug(name)).map((name) => SKIPPED[name] ?? name));
  const facts: Verdict['facts'] = [
    ['Hardware', `${result.simulated ? 'Simulated' : 'Genuine'} ${PLATFORMS[result.platform].name}.`],
    ['Software', describeSoftware(result)],
    ['GPUs', describeGpus(result, file)],
  ];
  if (result.receipt)
    facts.unshift(...describeReceipt(result.receipt).map(([name, text]): [string, string] => [name, `${text}.`]));
  if (unchecked.size > 0) facts.push(['Not checked', `Whether ${[...unchecked].join('; whether ')}.`]);
  const verdict = judge(result, skipped);
  return {
    ...verdict,
    ...(result.receipt && onReceipt(result.receipt, verdict)),
    facts,
    notes: notesOn(result, options, file),
    result,
  };
}
