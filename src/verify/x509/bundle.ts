/** Certificates and CRLs in PEM or DER, recognised by content. */
import { decodeText } from '../../util/text.ts';
import { malformed } from '../core/fail.ts';
import { asBase64 } from '../core/json.ts';
import { memoize } from '../core/memo.ts';
import { type Certificate, parseCertificate } from './certificate.ts';
import { type Crl, parseCrl } from './crl.ts';
import { isTime, TAG } from './der.ts';
import { readSigned } from './signed.ts';

export interface Bundle {
  certificates: Certificate[];
  crls: Crl[];
}

const MAX_PEM_BLOCKS = 256;

export function mergeBundles(...bundles: Bundle[]): Bundle {
  return {
    certificates: [...new Set(bundles.flatMap(({ certificates }) => certificates))],
    crls: [...new Set(bundles.flatMap(({ crls }) => crls))],
  };
}

function fromDer(der: Uint8Array): Bundle {
  // A certificate wraps its dates in a sequence; a CRL does not.
  return readSigned(der)[1].some(isTime)
    ? { certificates: [], crls: [parseCrl(der)] }
    : { certificates: [parseCertificate(der)], crls: [] };
}

export const readPem: (text: string) => Bundle = memoize((text) => {
  const blocks = text.split(/-----BEGIN (?:CERTIFICATE|X509 CRL)-----/, MAX_PEM_BLOCKS + 2).slice(1);
  if (blocks.length === 0) malformed('expected a certificate or CRL in PEM or DER');
  if (blocks.length > MAX_PEM_BLOCKS) malformed(`a PEM file has more than ${MAX_PEM_BLOCKS} entries`);
  const bodies = blocks.map((block) => {
    const end = block.indexOf('-----END ');
    return end < 0 ? malformed('a PEM block has no end') : block.slice(0, end).replace(/\s/g, '');
  });
  return mergeBundles(...bodies.map((body) => fromDer(asBase64(body, 'a PEM block'))));
});

export function readBundle(bytes: Uint8Array): Bundle {
  return bytes[0] === TAG.sequence && (bytes[1] ?? 0) > 0x80 ? fromDer(bytes) : readPem(decodeText(bytes) ?? '');
}

export function readBundles(files: Uint8Array[]): Bundle {
  return mergeBundles(...files.map(readBundle));
}
