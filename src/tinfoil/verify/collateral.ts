/** The `collateral` list of Tinfoil's v3 document. Entries of other formats, such as Sigstore's, stay unread. */
import { asArray, asBase64, asObject, asString } from '../../verify/core/json.ts';
import type { Supplies } from '../../verify/evidence.ts';
import { limitStapled } from '../../verify/input/document.ts';
import type { Members } from '../../verify/input/members.ts';
import { mergeSupplies } from '../../verify/input/supplies.ts';
import { collateralOf, type PcsReply } from '../../verify/intel/replies.ts';
import { readBundles, readPem } from '../../verify/x509/bundle.ts';

const FORMAT = /^https:\/\/tinfoil\.sh\/collateral\/(amd-vcek|amd-crl|intel-pcs)\/v1$/;
const MAX_ENTRIES = 32;

function readReply(value: unknown): PcsReply & { url: string } {
  const { url, headers, body_base64: body } = asObject(value, 'a reply of the PCS');
  const pairs = Object.entries(asObject(headers ?? {}, 'headers')).map(([name, values]) => [
    name.toLowerCase(),
    asString([values].flat()[0] ?? '', 'a header'),
  ]);
  return { url: asString(url, 'url'), headers: Object.fromEntries(pairs), body: asBase64(body, 'body_base64') };
}

/** A set that lacks a reply is of no use, and the collateral is then sought elsewhere. */
function readIntel(responses: unknown): Partial<Supplies> | undefined {
  const replies = asArray(responses, 'responses', MAX_ENTRIES).map(readReply);
  const [tcb, qe, pckCrl, rootCrl] = [/\/tcb\?/, /\/qe\/identity/, /\/pckcrl\?/, /RootCA|\/rootcacrl/].map((pattern) =>
    replies.find(({ url }) => pattern.test(url)),
  );
  return tcb && qe && pckCrl && rootCrl && { intel: [collateralOf({ tcb, qe, pckCrl, rootCrl })] };
}

function readEntry(entry: Members): Partial<Supplies>[] {
  const [, kind] = FORMAT.exec(asString(entry.value.format, entry.pathOf('format'))) ?? [];
  if (!kind) return [];
  const data = asObject(entry.value.data, entry.pathOf('data'));
  const der = (name: string): Partial<Supplies> => ({ bundle: readBundles([asBase64(data[name], name)]) });
  const found = [
    kind === 'amd-vcek' && der('vcek_der_base64'),
    kind === 'amd-vcek' &&
      !!data.cert_chain_pem && { bundle: readPem(asString(data.cert_chain_pem, 'cert_chain_pem')) },
    kind === 'amd-crl' && der('crl_der_base64'),
    kind === 'intel-pcs' && readIntel(data.responses),
  ].filter((one) => !!one);
  if (found.length > 0) entry.take('id', 'role', 'format', 'subjects', 'data');
  return found;
}

export function readCollateral(document: Members): Supplies {
  return limitStapled(mergeSupplies(...document.list('collateral', MAX_ENTRIES).flatMap(readEntry)), 'collateral');
}
