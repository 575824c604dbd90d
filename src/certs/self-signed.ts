import { isIPv4 } from 'node:net';
import { basicConstraints, type Extension, keyUsage, writeCertificate } from '../pki/certificate.ts';
import * as der from '../pki/der.ts';
import { utf8 } from '../util/bytes.ts';
import { toPem } from '../util/pem.ts';
import { generateKey, type Identity, identityFrom } from './identity.ts';

const SERVER_AUTH: Extension = { oid: '2.5.29.37', value: der.sequence(der.oid('1.3.6.1.5.5.7.3.1')) };

function alternativeName(name: string): Uint8Array {
  if (name === '::1') return der.element(0x87, new Uint8Array(16).fill(1, 15));
  return isIPv4(name) ? der.element(0x87, Uint8Array.from(name.split('.'), Number)) : der.element(0x82, utf8(name));
}

/** A certificate for a P-256 key that exists in memory alone. */
export function selfSigned(names: string[], lifetimeMs: number, extensions: Extension[] = []): Identity {
  const { privateKey, publicKey, pem } = generateKey();
  const subject = { commonName: 'teegate' };
  const now = Date.now();
  const fields = {
    subject,
    publicKey,
    // Backdated for clients whose clocks are slow.
    notBefore: new Date(now - Math.min(3600_000, lifetimeMs / 10)),
    notAfter: new Date(now + lifetimeMs),
    extensions: [
      basicConstraints(false),
      keyUsage('digitalSignature'),
      SERVER_AUTH,
      { oid: '2.5.29.17', value: der.sequence(...names.map(alternativeName)) },
      ...extensions,
    ],
  };
  return identityFrom(toPem(writeCertificate(fields, { name: subject, privateKey })), pem, 'generated');
}
