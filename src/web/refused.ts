/** The verdict on evidence that did not pass: each kind of fault once, with what to do on this page. */
import type { ErrorCode, Fault, Remedy, VerificationError } from '../verify/errors.ts';
import { causeOf } from '../verify/faults.ts';
import { DO_NOT_SEND, type Problem, type Verdict } from './verdict.ts';

type Words = [cause: string, next: string];

const MAX_PROBLEMS = 5;

const TELL = 'Tell the service’s operator.';
const FETCH = 'Get what is missing from the service or with “teegate collateral”, and add it under “Files”.';
const orTick = (label: string): string => `${FETCH} To go without, tick “${label}” under “Policy and more”.`;

const BY_REMEDY: Record<Remedy, Words> = {
  certificate: ['the chip’s certificate is missing', FETCH],
  'device-chain': ['the device’s certificates are missing', 'Get them from the service, and add them under “Files”.'],
  revocation: ['a revocation list is missing', orTick('Skip revocation checks')],
  rim: ['NVIDIA’s reference measurements are missing', orTick('Skip NVIDIA’s reference measurements')],
  collateral: ['Intel’s list of patch levels is missing', orTick('Skip the firmware’s patch level')],
  'newer-collateral': ['Intel’s list of patch levels has been replaced', orTick('Skip the firmware’s patch level')],
  'allow-debug': [
    'the host can read this machine',
    `${TELL} For a test, tick “Accept a guest that its host can read” under “Policy and more”.`,
  ],
  'max-vmpl': [
    'the report comes from a less privileged part of the machine',
    'If the service says that it runs there, raise “Highest VMPL” under “Policy and more”.',
  ],
};

const BY_CHECK: Record<string, Words> = {
  measurement: [
    'the software is not the one you expect',
    'Compare “Expected measurement” and any policy with what the service publishes for its current release.',
  ],
  report_data: [
    'the evidence was made for another request',
    'Check “Expected report data” under “Policy and more”, or get new evidence.',
  ],
  platform: ['the hardware is not of a kind that you accept', 'Check “platforms” in your policy.'],
};

const BY_CODE: Record<ErrorCode, Words> = {
  malformed: ['part of the evidence is damaged', 'Get the files again, and add them under “Files”.'],
  unsupported: ['this kind of evidence cannot be checked', `Look for a newer copy of this page. ${TELL}`],
  'bad-signature': [
    'a signature does not match',
    'Remove anything under “Files” that is for another machine. If nothing is, the evidence was changed or forged.',
  ],
  'untrusted-root': ['the hardware’s maker does not vouch for it', TELL],
  expired: [
    'a certificate or a list is out of date',
    'Add newer ones under “Files”. To judge old evidence, set “Verify as of” under “Policy and more”.',
  ],
  revoked: ['a certificate is revoked', TELL],
  'tcb-rejected': ['the firmware is outdated or unknown', TELL],
  'debug-enabled': BY_REMEDY['allow-debug'],
  'binding-mismatch': [
    'the parts do not belong together',
    'Remove anything under “Files” that is for another machine. If nothing is, tell the service’s operator.',
  ],
  'policy-violation': [
    'the machine does not meet the requirements',
    'If you gave a policy, check it. Otherwise, tell the service’s operator.',
  ],
  simulated: ['the evidence is simulated', TELL],
  'collateral-unavailable': [
    'a check could not be made',
    'Add what is missing under “Files”, and untick any check that your policy needs under “Policy and more”.',
  ],
};

function wordsFor({ remedy, difference, check = '', code }: Fault): Words {
  if (remedy) return BY_REMEDY[remedy];
  const field = difference?.field ?? check;
  const rule: Words | undefined = difference && [
    `the value of ${field} is not the one you expect`,
    'Compare your policy with the one that the service publishes for its current release.',
  ];
  return (Object.hasOwn(BY_CHECK, field) ? BY_CHECK[field] : rule) ?? BY_CODE[code];
}

export function refused({ code, faults, checks, partial }: VerificationError): Verdict {
  const problems = new Map<string, Problem>();
  for (const fault of faults) {
    const [cause, next] = wordsFor(fault);
    const { difference, within = [] } = fault;
    const problem = problems.get(cause) ?? { cause: `${cause.charAt(0).toUpperCase()}${cause.slice(1)}.`, next };
    const shown = problem.difference ? undefined : difference;
    problem.difference ??= shown;
    problem.details ??= [];
    problem.details.push(...(shown ? within.map((label) => `in ${label}`) : causeOf(fault).split('\n')));
    problems.set(cause, problem);
  }
  const undecided = code === 'collateral-unavailable';
  const [first] = problems.keys();
  const hidden = problems.size - MAX_PROBLEMS;
  return {
    kind: undecided ? 'undecided' : 'rejected',
    title: `${undecided ? 'Undecided' : 'Rejected'}: ${first}`,
    answer: DO_NOT_SEND,
    reason: undecided ? 'Nothing was found wrong, but some checks could not be made.' : undefined,
    // The title has said the first cause.
    problems: [...problems.values()].slice(0, MAX_PROBLEMS).map((one, at) => (at > 0 ? one : { ...one, cause: '' })),
    notes: [...(hidden > 0 ? [`“Checks” below lists ${hidden} more.`] : []), `The error code is ${code}.`],
    result: { ...partial, checks },
    faults,
  };
}
