/** Writes a RIM. Its text is canonical as it stands, so the verifier's own canonical form takes no part in signing. */
import { type KeyObject, sign } from 'node:crypto';
import { hash } from '../attest/formats/hash.ts';
import { type FieldValue, fieldBytes } from '../attest/formats/layout.ts';
import { toBase64 } from '../util/bytes.ts';
import { type OptionTable, tableOf } from '../util/options.ts';
import type { Issued } from './authority.ts';

export interface RimOptions {
  product?: string;
  version?: string;
  /** By index, laid over the usual ones: the values that are allowed, or `null` for an inactive index. */
  measurements?: Record<number, FieldValue[] | null>;
  /** The least security version, by the id of the report's field. */
  minSvn?: Record<number, number>;
  /** Signs it in place of the signer's key. */
  signedBy?: KeyObject;
}

export const RIM_OPTIONS: OptionTable<RimOptions> = tableOf([
  'product',
  'version',
  'measurements',
  'minSvn',
  'signedBy',
]);

const SWID = 'xmlns="http://standards.iso.org/iso/19770/-2/2015/schema.xsd"';
const DSIG = 'http://www.w3.org/2000/09/xmldsig#';
const MORE = 'http://www.w3.org/2001/04/xmldsig-more#';
const C14N = 'http://www.w3.org/2006/12/xml-c14n11';
const OWN_NAMESPACES =
  'xmlns:ns2="http://www.w3.org/2001/04/xmlenc#sha384" xmlns:ns3="https://docs.nvidia.com/attestation/specs/latest/opaque-data.html"';

const tag = (name: string, attributes: string, ...content: string[]): string =>
  `<${name}${attributes && ` ${attributes}`}>${content.join('')}</${name}>`;
const method = (name: string, algorithm: string): string => tag(`ds:${name}`, `Algorithm="${algorithm}"`);

function resources({ measurements = {}, minSvn = {} }: RimOptions): string[] {
  const hashed = Object.entries(measurements).map(([index, values]) => {
    const hashes = (values ?? ['']).map((value, at) => `ns2:Hash${at}="${fieldBytes(value, 48).toString('hex')}"`);
    const state = `active="${values ? 'True' : 'False'}" alternatives="${hashes.length}"`;
    return [`${state} index="${index}" size="48" type="Measurement"`, ...hashes].join(' ');
  });
  const least = Object.entries(minSvn).map(
    ([id, svn]) => `active="True" index="${4096 + Number(id)}" ns3:minSvn="${svn}"`,
  );
  return [...hashed, ...least].map((attributes) => `${tag('Resource', attributes)}\n`);
}

/** `chain` is leaf first. */
export function writeRim(options: RimOptions, chain: [Issued, ...Issued[]]): string {
  const meta = tag('Meta', `colloquialVersion="${options.version}" product="${options.product}"`);
  const root = (signature: string): string =>
    tag('SoftwareIdentity', `${SWID} ${OWN_NAMESPACES}`, meta, tag('Payload', '', ...resources(options)), signature);
  const info = [
    method('CanonicalizationMethod', C14N),
    method('SignatureMethod', `${MORE}ecdsa-sha384`),
    tag(
      'ds:Reference',
      'URI=""',
      tag('ds:Transforms', '', method('Transform', `${DSIG}enveloped-signature`), method('Transform', C14N)),
      method('DigestMethod', `${MORE}sha384`),
      tag('ds:DigestValue', '', toBase64(hash('sha384', root('')))),
    ),
  ];
  const canonical = tag('ds:SignedInfo', `${SWID} xmlns:ds="${DSIG}" ${OWN_NAMESPACES}`, ...info);
  const key = options.signedBy ?? chain[0].privateKey;
  const value = sign('sha384', Buffer.from(canonical), { key, dsaEncoding: 'ieee-p1363' });
  const certificates = chain.map(({ der }) => tag('ds:X509Certificate', '', toBase64(der)));
  return root(
    tag(
      'ds:Signature',
      `xmlns:ds="${DSIG}"`,
      tag('ds:SignedInfo', '', ...info),
      tag('ds:SignatureValue', '', toBase64(value)),
      tag('ds:KeyInfo', '', tag('ds:X509Data', '', ...certificates)),
    ),
  );
}
