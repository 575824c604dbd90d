/** Builds a path from a leaf to a pinned root, and checks it as RFC 5280 §6.1 asks. */
import { equalBytes } from '../../util/bytes.ts';
import { sha256Hex } from '../core/crypto.ts';
import { fail } from '../core/fail.ts';
import { formatTime, requireCurrent } from '../core/time.ts';
import type { CertificateSummary } from '../types.ts';
import type { Anchor } from './anchor.ts';
import {
  BASIC_CONSTRAINTS,
  type Certificate,
  commonName,
  isCertificate,
  isMarkedSimulated,
  KEY_USAGE,
  USAGE,
} from './certificate.ts';
import { isSignedBy } from './signed.ts';

export type Link = Certificate | Anchor;

export interface Chain {
  /** Leaf first. */
  links: Link[];
  leaf: Certificate;
  root: Link;
  simulated: boolean;
}

export interface Trust {
  /** Replaces the vendor's roots, and is then the only way in for a simulated root too. */
  roots?: Link[];
  allowSimulated: boolean;
}

const MAX_LINKS = 8;
/** The evidence chooses the candidates, and each costs a signature check. */
const MAX_NAMESAKES = 16;

async function issued(issuer: Link, subject: Link): Promise<boolean> {
  if (issuer.subject !== subject.issuer) return false;
  if (isCertificate(subject)) return isSignedBy(subject, issuer);
  return subject.root !== undefined && equalBytes(subject.root.spki, issuer.spki);
}

async function findIssuer(subject: Link, candidates: Link[]): Promise<Link | undefined> {
  const namesakes = candidates.filter((candidate) => candidate.subject === subject.issuer);
  for (const candidate of namesakes.slice(0, MAX_NAMESAKES)) if (await issued(candidate, subject)) return candidate;
  return undefined;
}

function refuseSimulated(): never {
  return fail('simulated', 'the evidence is simulated and proves nothing; pass --allow-simulated to accept it');
}

async function findPath(leaf: Certificate, pool: Link[], roots: Link[], trust: Trust): Promise<Link[]> {
  const links: Link[] = [leaf];
  for (let last: Link = leaf; links.length < MAX_LINKS; ) {
    const root = await findIssuer(last, roots);
    if (root) return [...links, root];
    const unused = pool.filter((link) => !links.includes(link));
    const next = await findIssuer(last, unused);
    if (!next) {
      const [name, issuer] = [commonName(last.subject), last.issuer];
      const named = [...roots, ...unused].some(({ subject }) => subject === issuer);
      if (named) fail('bad-signature', `the certificate ${name} is not signed by ${commonName(issuer)}`);
      fail('untrusted-root', `the certificate ${name} is issued by ${issuer}, which is not trusted`);
    }
    links.push(next);
    if (next.subject === next.issuer) {
      if (isMarkedSimulated(next) && !trust.allowSimulated) refuseSimulated();
      if (isMarkedSimulated(next) && !trust.roots) return links;
      fail('untrusted-root', `the chain ends in ${next.subject}, which is not a trusted root`);
    }
    last = next;
  }
  return fail('untrusted-root', `no trusted root within ${MAX_LINKS} certificates`);
}

function checkConstraints(certificate: Certificate, position: number): void {
  const name = commonName(certificate.subject);
  for (const [oid, { critical }] of certificate.extensions) {
    if (critical && oid !== BASIC_CONSTRAINTS && oid !== KEY_USAGE) {
      fail('unsupported', `${name} has the critical extension ${oid}, which is not supported`);
    }
  }
  if (position === 0) {
    if (certificate.ca || !(certificate.usage & USAGE.digitalSignature)) {
      fail('untrusted-root', `${name} is not a certificate for signing evidence`);
    }
  } else if (!certificate.ca || !(certificate.usage & USAGE.keyCertSign) || certificate.pathLength < position - 1) {
    fail('untrusted-root', `${name} is not allowed to issue the certificates below it`);
  }
}

/** Checks signatures and constraints. Dates are left to `requireChainCurrent`. */
export async function buildChain(leaf: Certificate, pool: Link[], anchors: Anchor[], trust: Trust): Promise<Chain> {
  const roots = trust.roots ?? anchors.filter((link) => !link.root);
  const links = await findPath(leaf, [...anchors.filter((link) => link.root), ...pool], roots, trust);
  const root = links.at(-1) ?? leaf;
  const simulated = isMarkedSimulated(root);
  if (simulated && !trust.allowSimulated) refuseSimulated();
  for (const [position, link] of links.entries()) if (isCertificate(link)) checkConstraints(link, position);
  return { links, leaf, root, simulated };
}

/** For formats that carry their whole chain, leaf first: nothing may ride along unchecked, not even the root's copy. */
export async function buildPresentedChain(presented: Certificate[], anchors: Anchor[], trust: Trust): Promise<Chain> {
  if (presented.length > MAX_LINKS) fail('malformed', `a certificate chain is longer than ${MAX_LINKS}`);
  const [leaf = fail('malformed', 'a certificate chain is empty'), ...pool] = presented;
  const chain = await buildChain(leaf, pool, anchors, trust);
  for (const extra of pool.filter((certificate) => !chain.links.includes(certificate))) {
    if (!equalBytes(extra.spki, chain.root.spki) || !(await issued(chain.root, extra))) {
      fail('bad-signature', `the certificate ${commonName(extra.subject)} does not belong to the chain`);
    }
  }
  return chain;
}

export function requireChainCurrent({ links }: Chain, at: number): string {
  for (const link of links) requireCurrent(link, at, `the certificate ${commonName(link.subject)}`);
  return `valid until ${formatTime(Math.min(...links.map(({ notAfter }) => notAfter)))}`;
}

export function describeChain({ links, simulated }: Chain): string {
  return links.map(({ subject }) => commonName(subject)).join(' ← ') + (simulated ? ' (SIMULATED)' : '');
}

const summaries = new WeakMap<Link, CertificateSummary>();

export async function summarize(link: Link): Promise<CertificateSummary> {
  const summary = summaries.get(link) ?? {
    subject: link.subject,
    issuer: link.issuer,
    not_before: formatTime(link.notBefore),
    not_after: formatTime(link.notAfter),
    sha256: isCertificate(link) ? await sha256Hex(link.der) : link.sha256,
  };
  summaries.set(link, summary);
  return { ...summary };
}
