import { fromLatin1, toLatin1 } from '../../util/bytes.ts';
import { fail } from '../core/fail.ts';
import { memoize } from '../core/memo.ts';
import { isCurrent, requireCurrent, type Validity } from '../core/time.ts';
import { type CertifiedKey, commonName, isCertificate, USAGE } from './certificate.ts';
import { children, readSerial, readTime, TAG } from './der.ts';
import { isSignedBy, readExtensions, readName, readSigned, type Signed } from './signed.ts';

export interface Crl extends Signed, Validity {
  issuer: string;
  serials: Set<string>;
}

const parse = memoize((key): Crl => {
  const [signed, fields] = readSigned(fromLatin1(key));
  const [, issuer, thisUpdate, nextUpdate, ...rest] = fields.slice(fields[0]?.tag === TAG.integer ? 1 : 0);
  // A critical extension marks a delta or partial list, which cannot show that a certificate is good (RFC 5280 §5.2).
  for (const [oid, { critical }] of readExtensions(rest.find(({ tag }) => tag === TAG.context))) {
    if (critical) fail('unsupported', `a CRL has the critical extension ${oid}, which is not supported`);
  }
  const entries = rest[0]?.tag === TAG.sequence ? children(rest[0]) : [];
  return {
    ...signed,
    issuer: readName(issuer),
    notBefore: readTime(thisUpdate),
    notAfter: readTime(nextUpdate),
    serials: new Set(entries.map((entry) => readSerial(children(entry)[0]))),
  };
});

export function parseCrl(der: Uint8Array): Crl {
  return parse(toLatin1(der));
}

async function signedCrls(crls: Crl[], issuer: CertifiedKey): Promise<Crl[]> {
  if (isCertificate(issuer) && !(issuer.usage & USAGE.crlSign)) return [];
  const genuine: Crl[] = [];
  for (const crl of crls) if (crl.issuer === issuer.subject && (await isSignedBy(crl, issuer))) genuine.push(crl);
  return genuine;
}

/**
 * Needs a current CRL from the issuer. Any genuine one can revoke, so an older list never hides a newer. During an
 * `outage`, a stale one that revokes nothing counts as none.
 */
export async function requireNotRevoked(
  subjects: CertifiedKey[],
  issuer: CertifiedKey,
  crls: Crl[],
  { at, outage }: { at: number; outage?: boolean },
): Promise<void> {
  const name = commonName(issuer.subject);
  const genuine = await signedCrls(crls, issuer);
  for (const { subject, serial } of subjects) {
    if (genuine.some(({ serials }) => serials.has(serial))) {
      fail('revoked', `${commonName(subject)} (serial ${serial}) is revoked by ${name}`);
    }
  }
  if (genuine.some((crl) => isCurrent(crl, at))) return;
  if (genuine[0] && !outage) requireCurrent(genuine[0], at, `the CRL from ${name}`);
  if (crls.some((crl) => crl.issuer === issuer.subject && (!outage || isCurrent(crl, at))))
    fail('bad-signature', `the CRL is not signed by ${name}`);
  fail('collateral-unavailable', `no CRL from ${name}`, { remedy: 'revocation' });
}
