/** Verification from top to bottom: the platform's signatures, then bindings, then policy, then other machines. */

import { toHex, utf8 } from '../util/bytes.ts';
import { checkOptions } from '../util/options.ts';
import { checkChannel, checkParent, hpkeKeyOf, type Parent } from './binding/channel.ts';
import { checkDependencyList, checkEvidenceList } from './binding/contents.ts';
import { checkBoundGpus, checkCarriedGpus } from './binding/gpus.ts';
import { binds, bindsDigest } from './binding/report-data.ts';
import { checkStated } from './binding/stated.ts';
import { Checklist } from './checklist.ts';
import { digest } from './core/crypto.ts';
import { fail } from './core/fail.ts';
import { VerificationError } from './errors.ts';
import type { Proven, VerifyContext } from './evidence.ts';
import { parseInput } from './input/recognise.ts';
import { mergeSupplies } from './input/supplies.ts';
import type { Input } from './input/types.ts';
import { type ParsedOptions, readOptions, VERIFY_OPTIONS } from './options.ts';
import { checkNested, checkOthers, settingsForOther } from './others.ts';
import { applyPolicy, policyForDependencies } from './policy/apply.ts';
import { checkReach, coverageOf, type Pins } from './policy/coverage.ts';
import { checkFloors } from './policy/defaults.ts';
import { requireGpus } from './policy/gpus.ts';
import { readRules } from './policy/rules.ts';
import { meetOne, parsePolicies } from './policy/several.ts';
import { atBestTime, checkReceipt } from './receipts/check.ts';
import type { VerifyOptions, VerifyResult } from './types.ts';
import { summarize } from './x509/chain.ts';

function unverifiedOf({ unverified = [], evidence, member }: Input): string[] {
  return evidence.trailing ? [...unverified, `${member ? `${member}.` : ''}trailing_bytes`] : unverified;
}

async function describe(input: Input, proven: Proven, list: Checklist): Promise<VerifyResult> {
  const { evidence, label, member, carried } = input;
  return {
    verified: false,
    signature_valid: true,
    simulated: proven.chains.some(({ simulated }) => simulated),
    platform: evidence.platform,
    ...(label && label !== evidence.platform && { claimed_platform: label }),
    claims: proven.claims,
    report_data_match: null,
    init_data_match: null,
    tcb_status: proven.tcb?.status ?? null,
    advisory_ids: proven.tcb?.advisories ?? [],
    checks: list.checks,
    measured: proven.measured,
    pinned: [],
    covers: [],
    chain: await Promise.all([...new Set(proven.chains.flatMap(({ members }) => members))].map(summarize)),
    unverified: [...unverifiedOf(input), ...(carried?.members ?? [])],
    ...(member && { member }),
    dependencies: [],
  };
}

async function checkData({ data }: Input, proven: Proven, list: Checklist): Promise<Parent | undefined> {
  if (!data) return undefined;
  const expected = await digest('SHA-512', utf8(data.written));
  await list.require(
    'document-data',
    async () =>
      (await bindsDigest(proven, expected)) || fail('binding-mismatch', "the evidence is not for the document's data"),
    () => 'the report data is its SHA-512',
  );
  return { data: data.value, digest: expected };
}

async function checkExpected(
  input: Input,
  proven: Proven,
  settings: ParsedOptions,
  result: VerifyResult,
  list: Checklist,
): Promise<void> {
  const { reportData, initData, eventLog } = settings;
  if (reportData) {
    result.report_data_match = await list.check('report-data', async () => {
      if (await (input.format === 'document' ? bindsDigest : binds)(proven, reportData)) return 'as expected';
      const [found, given] = [toHex(proven.reportData), toHex(reportData)];
      const difference = { field: 'report_data', expected: [given.padEnd(found.length, '0')], found };
      return fail('binding-mismatch', `the report data is ${found}, not ${given}`, { difference });
    });
  }
  if (initData) {
    result.init_data_match = await list.check('init-data', async () =>
      (await proven.bindsInitData(initData))
        ? 'as expected'
        : fail('binding-mismatch', `the init data is not ${toHex(initData)}`),
    );
  }
  if (eventLog && input.evidence.cpu?.vendor !== 'intel') {
    list.fail('event-log', 'unsupported', `an event log can be replayed against TDX, not ${input.evidence.platform}`);
  }
}

async function checkGpus(input: Input, proven: Proven, result: VerifyResult, context: VerifyContext): Promise<void> {
  const { list, policy } = context;
  const { gpus: wanted } = policy;
  const carried = wanted && input.carried;
  const bound = await (carried ? checkCarriedGpus(carried, proven, context) : checkBoundGpus(input, context));
  if (carried && bound) result.unverified = unverifiedOf(input);
  const { gpus = [], switches = [] } = bound?.devices ?? proven.devices ?? {};
  result.simulated ||= bound?.simulated === true;
  if (gpus.length > 0) Object.assign(result, { gpus }, switches.length > 0 && { switches });
  else if (switches.length > 0) result.gpus = switches;
  // GPUs that failed a check have failed the document already, and if they are undecided the policy is too.
  const failed = !bound && (carried || input.data?.value.gpus !== undefined);
  if (wanted && !failed && (carried || !input.role)) await list.check('gpu-policy', () => requireGpus(wanted, gpus));
}

async function checkCoverage(result: VerifyResult, pins: Pins, { list, policy }: VerifyContext): Promise<void> {
  Object.assign(result, coverageOf(result, pins));
  // An endorsement could bring more pins. After a pin that differs, advice to add that pin would mislead.
  const differs = list.checks.some(
    ({ name, status }) => status === 'failed' && /^(measurement$|rule:|gpu-policy$)/.test(name),
  );
  if (!policy.endorsements && !differs) await checkReach(result, policy, list);
}

async function checkDependencies(
  input: Input,
  parent: Parent,
  settings: ParsedOptions,
  result: VerifyResult,
  list: Checklist,
): Promise<void> {
  const { reportData, initData, channel, eventLog, bodies, ...shared } = settings;
  if (!(await checkDependencyList(input, parent, list))) return;
  const inherited = { ...shared, policy: policyForDependencies(settings.policy) };
  for (const [index, dependency] of input.dependencies.entries()) {
    const verify = (): Promise<VerifyResult> => verifyMachine(dependency, inherited, parent);
    const outcome = await checkNested(list, `dependency:${index + 1}`, `dependency ${index + 1}`, verify);
    if (outcome instanceof VerificationError) {
      if (outcome.code === 'collateral-unavailable') continue;
      return;
    }
    result.dependencies.push(outcome);
    result.simulated ||= outcome.simulated;
  }
}

/** `parent` is given for a dependency. */
async function verifyMachine(input: Input, settings: ParsedOptions, parent?: Parent): Promise<VerifyResult> {
  const list = new Checklist();
  // An empty deny list decides nothing, so it must not take the place of a default.
  const deciding = readRules(settings.policy.validation_rules).filter(({ values }) => values.length > 0);
  const ruled = new Set(deciding.map(({ field }) => field));
  const context: VerifyContext = { ...settings, ...mergeSupplies(settings, input.stapled), list, ruled };
  let result: VerifyResult | undefined;
  try {
    const proven = await input.evidence.verify(context);
    result = await describe(input, proven, list);
    const self = await checkData(input, proven, list);
    if (self) await checkEvidenceList(self, proven, list);
    else if (input.format === 'document' && !settings.reportData) {
      list.skip('document-data', 'the document has no data, so nothing says what the evidence was made for');
    }
    if (self?.data.locked !== undefined)
      list.skip('unlocked', 'the gate is locked: it serves nothing yet, and has attested no GPU or dependency');
    const bound = await checkStated(input, proven, list);
    const hpkeKey = bound.hpke_key ?? hpkeKeyOf(input, proven);
    if (Object.keys(bound).length > 0) result.bound = bound;
    Object.assign(result, self && { data: self.data }, hpkeKey && { hpke_key: hpkeKey });
    await checkExpected(input, proven, settings, result, list);
    if (settings.channel) await checkChannel(input, proven, bound, settings.channel, list);
    await checkReceipt(input, result, settings.bodies, context);
    if (parent) await checkParent(input, parent, list);
    await checkGpus(input, proven, result, context);
    await checkCoverage(result, await applyPolicy(input, proven, context), context);
    const verifyOther = (other: Input): Promise<VerifyResult> =>
      verifyMachine(other, settingsForOther(other, settings, bound));
    await checkOthers(input.others ?? [], verifyOther, result, list);
    if (self) await checkDependencies(input, self, settings, result, list);
    // Last, so that evidence with a further fault is refused under that fault's code.
    checkFloors(proven, context);
  } catch (error) {
    list.record('format', error);
  }
  const error = list.verdict();
  if (result && !error) return { ...result, verified: true };
  throw Object.assign(error ?? new Error('verification ended without a result'), {
    partial: result ?? { platform: input.evidence.platform, signature_valid: false },
  });
}

/** Verifies parsed input. */
export async function verifyInput(input: Input, settings: ParsedOptions): Promise<VerifyResult> {
  // A server must not get its evidence judged as of an earlier time.
  if (input.saved && settings.channel) fail('unsupported', 'a saved file cannot prove a nonce or a connection');
  if (settings.kept) settings.kept.supplies = settings;
  return atBestTime(input, settings, (dated) => verifyMachine(input, dated));
}

/**
 * Verifies evidence against the collateral that it carries or the options give. It fetches nothing.
 *
 * @example
 * ```js
 * const certs = [await readFile('vcek.der'), await readFile('crl.der')];
 * const result = await verify(await readFile('report.bin'), { certs, policy: { measurements: [expected] } });
 * ```
 *
 * @param bytes Evidence in any supported form, such as a raw report, a quote, a gate's document or a saved receipt.
 * @param options The collateral, the policy, and the values that the evidence must bind.
 * @throws {VerificationError} Unless every check passes. Its `code` says why, and `collateral-unavailable` means
 *   undecided.
 * @throws {UsageError} If an option or the policy is unknown or has a bad value.
 */
export async function verify(bytes: Uint8Array, options: VerifyOptions = {}): Promise<VerifyResult> {
  const checked = checkOptions(options, VERIFY_OPTIONS);
  return meetOne(parsePolicies(checked.policy), async (policy) => {
    const settings = readOptions({ ...checked, policy });
    return verifyInput(await parseInput(bytes), settings);
  });
}
