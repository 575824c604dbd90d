import { fail } from './fail.ts';

/** A span of validity in milliseconds since 1970, both ends included. */
export interface Validity {
  notBefore: number;
  notAfter: number;
}

/** How far a signer's clock may run ahead of ours, for things that are signed on request. */
export const CLOCK_SKEW_MS = 60_000;

export function formatTime(time: number): string {
  return new Date(time).toISOString().replace('.000Z', 'Z');
}

export function isCurrent({ notBefore, notAfter }: Validity, at: number): boolean {
  return notBefore - CLOCK_SKEW_MS <= at && at <= notAfter;
}

export function requireCurrent(validity: Validity, at: number, what: string): void {
  if (isCurrent(validity, at)) return;
  const problem =
    at > validity.notAfter
      ? `expired on ${formatTime(validity.notAfter)}`
      : `is not valid before ${formatTime(validity.notBefore)}`;
  fail('expired', `${what} ${problem}, and the time of verification is ${formatTime(at)}`);
}
