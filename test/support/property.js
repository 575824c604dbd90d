/** fast-check settings: seeded in `npm test`; `npm run fuzz` sets a new seed and many more runs. */
export function seeded(numRuns = 200) {
  return { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: numRuns * Number(process.env.FUZZ_FACTOR ?? 1) };
}
