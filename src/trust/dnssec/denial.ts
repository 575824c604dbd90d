/** Proofs that a name does not exist, without which a wildcard's signature could be replayed over any sibling. */
import { createHash } from 'node:crypto';
import type { Answer, Nsec3Data } from 'dns-packet';
import { canonicalName, isWithin, labelsOf, wireName } from './records.ts';

/** RFC 9276 asks zones for none; more would only let a hostile one waste our time. */
const MAX_ITERATIONS = 150;
const OPT_OUT = 1;

/** Sorts as RFC 4034, 6.1 orders names: label by label from the right. */
function sortKey(name: string): string {
  const labels = labelsOf(canonicalName(name)).reverse();
  return labels.map((label) => Buffer.from(label).toString('hex')).join(' ');
}

function base32hex(bytes: Buffer): string {
  return BigInt(`0x0${bytes.toString('hex')}`)
    .toString(32)
    .padStart(32, '0');
}

function nsec3Hash(name: string, { salt, iterations }: Nsec3Data): string {
  let hash = wireName(name);
  for (let round = 0; round <= iterations; round++) hash = createHash('sha1').update(hash).update(salt).digest();
  return base32hex(hash);
}

/** The last gap of a zone wraps around to its first name. */
function inGap(value: string, start: string, end: string): boolean {
  return start < end ? start < value && value < end : start < value || value < end;
}

/** Whether an NSEC or NSEC3 record, if genuine, shows that nothing exists at or below `name`. */
export function denies(record: Answer, name: string): boolean {
  const owner = canonicalName(record.name);
  if (record.type === 'NSEC') {
    const next = canonicalName(record.data.nextDomain);
    // RFC 6840, 4.1: a delegation says nothing of the names below it.
    const { rrtypes } = record.data;
    const handsOver = rrtypes.includes('DNAME') || (rrtypes.includes('NS') && !rrtypes.includes('SOA'));
    if (isWithin(next, name) || (handsOver && isWithin(name, owner))) return false;
    return inGap(sortKey(name), sortKey(owner), sortKey(next));
  }
  if (record.type !== 'NSEC3') return false;
  const { algorithm, flags, iterations, nextDomain } = record.data;
  if (algorithm !== 1 || flags & OPT_OUT || iterations > MAX_ITERATIONS) return false;
  return inGap(nsec3Hash(name, record.data), labelsOf(owner)[0] ?? '', base32hex(nextDomain));
}
