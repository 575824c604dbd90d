/** Makes errors from faults, and so keeps a refusal's facts beside its message. */
import { type ErrorCode, type Fault, type Remedy, VerificationError } from './errors.ts';

export type Facts = Pick<Fault, 'remedy' | 'difference'>;

/** In the words of the command line. The verification page has its own. */
const ADVICE: Record<Remedy, string> = {
  certificate: 'supply it with --certs',
  'device-chain': "supply the device's chain with --certs",
  revocation: 'supply one, go online, or pass --skip revocation',
  rim: 'supply it, go online, or pass --skip rim',
  collateral: 'supply it with --collateral, go online, or pass --skip tcb',
  'newer-collateral': 'go online, supply newer collateral with --collateral, or pass --skip tcb',
  'allow-debug': '--allow-debug accepts it',
  'max-vmpl': '--max-vmpl raises that limit',
};

/** A fault's lines, each after the part of the evidence that it is about, without advice. */
export function causeOf({ cause, within = [] }: Fault): string {
  const place = within.map((label) => `${label}: `).join('');
  return place + cause.replaceAll('\n', () => `\n${place}`);
}

export function errorOf(code: ErrorCode, faults: Fault[]): VerificationError {
  const lines = faults.map((fault) => causeOf(fault) + (fault.remedy ? `; ${ADVICE[fault.remedy]}` : ''));
  return Object.assign(new VerificationError(code, lines.join('\n')), { faults });
}

/** The same error, as one about a part of the evidence, such as `device 2`. */
export function within(label: string, { code, faults }: VerificationError): VerificationError {
  const placed = faults.map((fault) => ({ ...fault, within: [label, ...(fault.within ?? [])] }));
  return errorOf(code, placed);
}
