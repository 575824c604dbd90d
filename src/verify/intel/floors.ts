/**
 * The oldest of Intel's TCB evaluations to accept. The collateral of an evaluation stays valid for up to 30 days after
 * the next becomes the standard one, and may call a machine up to date that the next does not.
 */

/** Newest first, each from the day after Intel's service was seen to send it. docs/firmware.md says how to add a row. */
const EVALUATIONS = [
  { number: 20, from: '2026-08-14' },
  { number: 19, from: '2026-05-14' },
];

/** Intel does not change both statements at once: evaluation 20's TCB info was served beside 19's QE identity. */
const IDENTITY_LAG_MS = 2 * 24 * 3600_000;

/** The evaluations of collateral's two statements. */
export interface Evaluations {
  info: number;
  identity: number;
}

function floorAt(at: number): number {
  return EVALUATIONS.find(({ from }) => Date.parse(from) <= at)?.number ?? 0;
}

/** Says which statement is below its floor at the time `at`, if one is. */
export function outdatedPart({ info, identity }: Evaluations, at: number): string | undefined {
  const [floor, lagging] = [floorAt(at), floorAt(at - IDENTITY_LAG_MS)];
  if (info < floor) return `the TCB info is of Intel's evaluation ${info}, which ${floor} has replaced`;
  if (identity < lagging) return `the QE identity is of Intel's evaluation ${identity}, which ${lagging} has replaced`;
  return undefined;
}

/** For sorting the highest first. A server may pair any two statements, so the lower of a pair counts most. */
export function byEvaluation(a: Evaluations, b: Evaluations): number {
  return Math.min(b.info, b.identity) - Math.min(a.info, a.identity) || b.info - a.info;
}
