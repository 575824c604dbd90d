/** Writes OCSP answers (RFC 6960) as NVIDIA does: each from a responder that the certificate's issuer has appointed. */
import { createPublicKey, type KeyObject } from 'node:crypto';
import { hash } from '../attest/formats/hash.ts';
import * as der from '../util/der.ts';
import { type OptionTable, tableOf } from '../util/options.ts';
import {
  CERTIFICATE_OVERRIDES,
  type CertificateOverrides,
  type Issued,
  issue,
  type KeyPair,
  type PkiOptions,
  validity,
} from './authority.ts';
import { signed, writeExtensions, writeName } from './x509.ts';

export interface OcspOverrides {
  /** In place of what the certificate's `revoked` says. */
  status?: 'good' | 'revoked' | 'hold' | 'unknown';
  thisUpdate?: Date;
  /** `null` leaves it out. */
  nextUpdate?: Date | null;
  responder?: CertificateOverrides;
  /** Signs it in place of the responder's key. */
  signedBy?: KeyObject;
}

export const OCSP_OVERRIDES: OptionTable<OcspOverrides> = {
  ...tableOf(['status', 'thisUpdate', 'nextUpdate', 'signedBy']),
  responder: CERTIFICATE_OVERRIDES,
};

export interface Responder {
  /** The CertID that it answers for, as DER. */
  id: Uint8Array;
  answer(nonce?: Uint8Array): Uint8Array;
}

const NONCE = '1.3.6.1.5.5.7.48.1.2';
const OCSP_SIGNING = { oid: '2.5.29.37', critical: true, value: der.sequence(der.oid('1.3.6.1.5.5.7.3.9')) };
/** The last bytes of a P-384 SubjectPublicKeyInfo. */
const POINT_BYTES = 97;

export function responderFor(
  pki: PkiOptions,
  { subject, issuer, key }: { subject: Issued; issuer: Issued; key: KeyPair },
  overrides: OcspOverrides = {},
): Responder {
  const { from, until } = validity(pki);
  const { status = subject.revoked ? 'revoked' : 'good', thisUpdate = from, nextUpdate = until } = overrides;
  const point = createPublicKey(issuer.privateKey).export({ type: 'spki', format: 'der' }).subarray(-POINT_BYTES);
  const id = der.sequence(
    der.sequence(der.oid('2.16.840.1.101.3.4.2.2'), der.NULL),
    der.octets(hash('sha384', writeName(issuer.name))),
    der.octets(hash('sha384', point)),
    der.integer(subject.serial),
  );
  const time = der.generalizedTime(thisUpdate);
  const revoked = (reason: number): Uint8Array => der.element(0xa1, time, der.explicit(0, der.enumerated(reason)));
  const state = { good: der.element(0x80), revoked: revoked(1), hold: revoked(6), unknown: der.element(0x82) }[status];
  const single = der.sequence(
    id,
    state,
    time,
    ...(nextUpdate ? [der.explicit(0, der.generalizedTime(nextUpdate))] : []),
  );
  let responder: Issued | undefined;

  function answer(nonce?: Uint8Array): Uint8Array {
    const template = { commonName: `${issuer.name.commonName} OCSP`, key, issuer, extensions: [OCSP_SIGNING] };
    responder ??= issue(pki, template, overrides.responder);
    const echo = nonce ? [der.explicit(1, writeExtensions([{ oid: NONCE, value: nonce }]))] : [];
    const fields = [der.explicit(1, writeName(responder.name)), time, der.sequence(single), ...echo];
    const privateKey = overrides.signedBy ?? key.privateKey;
    const basic = signed(der.sequence(...fields), privateKey, der.explicit(0, der.sequence(responder.der)));
    const response = der.sequence(der.oid('1.3.6.1.5.5.7.48.1.1'), der.octets(basic));
    return der.sequence(der.enumerated(0), der.explicit(0, response));
  }

  return { id, answer };
}

/** Answers a request with one SHA-384 CertID, and at most a short nonce after it. */
export function answerRequest(responders: Responder[], bytes: Uint8Array): Uint8Array | undefined {
  const request = Buffer.from(bytes);
  const oid = der.oid(NONCE);
  const at = request.indexOf(oid);
  const nonce = at < 0 ? undefined : request.subarray(at + oid.length + 2);
  return responders.find(({ id }) => request.includes(Buffer.from(id)))?.answer(nonce);
}
