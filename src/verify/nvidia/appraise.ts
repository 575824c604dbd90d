/** Holds a genuine device against NVIDIA's collateral: OCSP answers, and the RIMs of its driver and firmware. */
import { equalBytes } from '../../util/bytes.ts';
import { Checklist } from '../checklist.ts';
import { littleEndian } from '../core/cursor.ts';
import { attempt, fail } from '../core/fail.ts';
import { VerificationError } from '../errors.ts';
import type { VerifyContext } from '../evidence.ts';
import { within } from '../faults.ts';
import { isCertificate } from '../x509/certificate.ts';
import { type Chain, requireChainCurrent } from '../x509/chain.ts';
import { type OcspQuery, type OcspResponse, parseAnswer, requireGood } from '../x509/ocsp.ts';
import type { NvidiaDevice, RimName } from './device.ts';
import { bytesOf } from './report.ts';
import { authenticate, type GenuineRim, isNamed, parseRim, type Reference, type Rim } from './rim.ts';

/** The collateral at hand, parsed, and the options that it is judged by. */
export interface AppraisalContext extends Pick<VerifyContext, 'at' | 'trust' | 'skip' | 'outage'> {
  rims: Rim[];
  unreadable: string[];
  answers: OcspResponse[];
}

/** `until` is when the first OCSP answer for its signers ends. */
type MatchedRim = GenuineRim & { until: number };

/** This measurement is of the video decoder's firmware, which is not loaded while the decoder is off. */
const DECODER_INDEX = 35;
const DECODER_OFF = 0x55;
const SVN_TYPE = 0x87;

export function appraisalOf(
  context: Omit<AppraisalContext, 'rims' | 'unreadable' | 'answers'> & Pick<VerifyContext, 'rims' | 'ocsp'>,
): AppraisalContext {
  const { at, trust, skip, outage } = context;
  const texts = skip.includes('rim') ? [] : context.rims;
  const parsed = texts.map((text) => attempt(() => parseRim(text)));
  const [rims, unreadable] = [parsed.flatMap((rim) => rim ?? []), texts.filter((_, index) => !parsed[index])];
  const answers = skip.includes('revocation') ? [] : context.ocsp.map(parseAnswer);
  return { at, trust, skip, outage, rims, unreadable, answers };
}

/** Every certificate from position `first` up to the root, with its issuer. */
export function questionsOf({ members }: Chain, first: number): OcspQuery[] {
  return members.flatMap((subject, at) => {
    const issuer = members[at + 1];
    return at >= first && issuer && isCertificate(subject) ? { subject, issuer } : [];
  });
}

/** Goes on after a failure, so that what is missing hides no rejection. */
async function requireAll<S, T>(subjects: S[], run: (subject: S) => Promise<T>): Promise<T[]> {
  const [list, results] = [new Checklist(), [] as T[]];
  for (const subject of subjects) {
    await run(subject).then(
      (result) => results.push(result),
      (error: unknown) => list.record('collateral', error),
    );
  }
  const error = list.verdict();
  if (error) throw error;
  return results;
}

/** Resolves to the time when the first answer ends. */
export async function requireAllGood(questions: OcspQuery[], appraisal: AppraisalContext): Promise<number> {
  return Math.min(...(await requireAll(questions, (question) => requireGood(question, appraisal.answers, appraisal))));
}

function meets({ report }: NvidiaDevice, reference: Reference): boolean {
  if ('field' in reference) {
    const found = report.fields.get(reference.field);
    return found?.type === SVN_TYPE && littleEndian(found.value) >= reference.minSvn;
  }
  if (reference.index === DECODER_INDEX && bytesOf(report, 'decoder')?.[0] === DECODER_OFF) return true;
  const found = report.measurements.get(reference.index);
  return found !== undefined && reference.hashes.some((hash) => equalBytes(hash, found));
}

/** One edition of a RIM must be genuine and current, and match the device. Revocation is left to the caller. */
export async function requireMatch(
  device: NvidiaDevice,
  rim: Rim,
  { trust, at }: AppraisalContext,
): Promise<GenuineRim> {
  const genuine = await authenticate(rim, trust);
  requireChainCurrent(genuine.chain, at);
  const differing = genuine.references.filter((reference) => !meets(device, reference)).map(({ index }) => index);
  if (differing.length > 0) fail('tcb-rejected', `the measurements differ at index ${differing.join(', ')}`);
  return genuine;
}

/** NVIDIA reissues a RIM, at times with other values. Any edition that passes will do. */
async function requireRim(device: NvidiaDevice, name: RimName, appraisal: AppraisalContext): Promise<MatchedRim> {
  const errors: VerificationError[] = [];
  for (const rim of appraisal.rims.filter((one) => isNamed(one, name))) {
    try {
      const genuine = await requireMatch(device, rim, appraisal);
      const questions = appraisal.skip.includes('revocation') ? [] : questionsOf(genuine.chain, 0);
      return { ...genuine, until: await requireAllGood(questions, appraisal) };
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      if (error.code !== 'expired' || !appraisal.outage) errors.push(error);
    }
  }
  // An edition that lacks only an OCSP answer could still pass, whatever is wrong with the others.
  const telling = ['collateral-unavailable', 'revoked', 'tcb-rejected'];
  const [error = errors.at(-1)] = telling.flatMap((wanted) => errors.filter(({ code }) => code === wanted));
  if (error) throw within(`the RIM ${name.id}`, error);
  // One that cannot be read matters only if it may be the one that is missing.
  for (const text of appraisal.unreadable) parseRim(text);
  return fail('collateral-unavailable', `no RIM ${name.id}`, { remedy: 'rim' });
}

/** A GPU's two RIMs each speak for their own measurements. */
export async function requireRims(device: NvidiaDevice, appraisal: AppraisalContext): Promise<MatchedRim[]> {
  const rims = await requireAll(device.rims, (name) => requireRim(device, name, appraisal));
  const [first = [], second = []] = rims.map(({ references }) => references.map(({ index }) => index));
  const shared = first.filter((index) => second.includes(index));
  return shared.length === 0 ? rims : fail('tcb-rejected', `both RIMs give a value for index ${shared.join(', ')}`);
}
