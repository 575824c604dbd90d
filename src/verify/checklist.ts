import { type ErrorCode, VerificationError } from './errors.ts';
import { errorOf, type Facts } from './faults.ts';
import type { Check } from './types.ts';

/** The record of one document's checks. A check fails by throwing a `VerificationError`. */
export class Checklist {
  readonly checks: Check[] = [];
  /** Each failure, and the name of its check. */
  readonly #failures = new Map<VerificationError, string>();

  pass(name: string, detail: string): void {
    this.checks.push({ name, status: 'passed', detail });
  }

  skip(name: string, detail: string): void {
    this.checks.push({ name, status: 'skipped', detail });
  }

  fail(name: string, code: ErrorCode, cause: string, facts?: Facts): void {
    this.record(name, errorOf(code, [{ code, cause, ...facts }]));
  }

  /** Notes a failure, once. Anything but a `VerificationError` is thrown on. */
  record(name: string, error: unknown): void {
    if (!(error instanceof VerificationError)) throw error;
    if (this.#failures.has(error)) return;
    this.#failures.set(error, name);
    this.checks.push({ name, status: 'failed', detail: error.message });
  }

  /** Runs a check that returns its detail. Verification goes on after a failure, so that all of them are reported. */
  async check(name: string, run: () => string | Promise<string>): Promise<boolean> {
    try {
      this.pass(name, await run());
      return true;
    } catch (error) {
      this.record(name, error);
      return false;
    }
  }

  /** Runs a check without which nothing after it has meaning. */
  async require<T>(name: string, run: () => T | Promise<T>, describe: (value: T) => string): Promise<T> {
    try {
      const value = await run();
      this.pass(name, describe(value));
      return value;
    } catch (error) {
      this.record(name, error);
      throw error;
    }
  }

  /** Takes over the checks and failures of another list. */
  include(other: Checklist): void {
    this.checks.push(...other.checks);
    for (const [error, name] of other.#failures) this.#failures.set(error, name);
  }

  /** Gives up after failures that have been noted already. */
  stop(): never {
    throw [...this.#failures.keys()].at(-1) ?? new Error('verification stopped without a failure');
  }

  /** One error for all failures. A rejection outranks missing collateral, which could not have saved it. */
  verdict(): VerificationError | undefined {
    const undecided = (error: VerificationError): number => Number(error.code === 'collateral-unavailable');
    const failures = [...this.#failures.keys()].sort((a, b) => undecided(a) - undecided(b));
    if (!failures[0]) return undefined;
    const error = new VerificationError(failures[0].code, failures.map(({ message }) => message).join('\n'));
    error.checks = this.checks;
    error.faults = failures.flatMap((one) => one.faults.map((fault) => ({ ...fault, check: this.#failures.get(one) })));
    return error;
  }
}
