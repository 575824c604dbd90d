/** The kinds of value that hold credentials. No error repeats such a value. */
import { createPrivateKey, type KeyObject } from 'node:crypto';
import { type Field, field } from './field.ts';
import { mapping, withForm } from './fields.ts';
import { NOT_A_CREDENTIAL, referredName } from './reference.ts';

/** The config digest leaves out the values of these headers, and only they can take a secret. */
export const CREDENTIAL_HEADER: RegExp = /(^|[-_])(authorization|auth|cookie|apikey|key|token|secret|password)$/;
const FRAMING = /^(host|connection|keep-alive|upgrade|expect|te|trailer|transfer-encoding|content-length)$/i;

function readHeader([name, raw]: [string, unknown]): [string, string] {
  const value = String(raw ?? '').trim();
  if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name)) throw new Error(`${JSON.stringify(name)} is not a header name`);
  if (FRAMING.test(name)) throw new Error(`${name} is the gate's own to set`);
  if (typeof raw === 'object' || !/^[ -~]+$/.test(value)) {
    throw new Error(`the value of ${name} must be one line of ASCII text, and not empty`);
  }
  const isCredential = CREDENTIAL_HEADER.test(name.toLowerCase());
  if (referredName(value) && !isCredential) throw new Error(`${name} ${NOT_A_CREDENTIAL}`);
  if (isCredential && /[ =]secret:/i.test(value)) {
    throw new Error(`a secret must be the whole value of ${name}: put a word such as Bearer in the secret itself`);
  }
  return [name.toLowerCase(), value];
}

export const headers: Field<Record<string, string>> = withForm(
  field((raw) => Object.fromEntries(Object.entries(mapping(raw)).map(readHeader))),
  { type: 'mapping' },
);

function suitsAcme({ asymmetricKeyType: type, asymmetricKeyDetails: details = {} }: KeyObject): boolean {
  if (type === 'rsa') return Number(details.modulusLength) >= 2048;
  return ['prime256v1', 'secp384r1'].includes(details.namedCurve ?? '');
}

/** As PKCS #8, in PEM. */
export const accountKey: Field<string> = field((raw) => {
  try {
    const key = createPrivateKey(String(raw));
    if (suitsAcme(key)) return String(key.export({ type: 'pkcs8', format: 'pem' }));
  } catch {
    // OpenSSL's message would not say what is expected.
  }
  throw new Error('expected an unencrypted private key in PEM: P-256, P-384, or RSA of 2048 bits or more');
});
