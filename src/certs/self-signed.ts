/** The certificates that the gate writes itself. No authority vouches for them. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { toPem } from '../util/pem.ts';
import { describeIdentity, fingerprintOf, generateKey, type Identity } from './identity.ts';
import { ES256, loadX509, PROVIDER, toCryptoKey } from './x509.ts';

const NAME = 'CN=teegate';

/** `value` is DER. */
type CriticalExtension = { oid: string; value: Uint8Array };

/** No name holds a colon, and Node's test for IPv6 takes milliseconds to compile. */
const isAddress = (host: string): boolean => isIPv4(host) || host.includes(':');

/** `signer` is a P-256 key. */
async function certify(
  publicKey: KeyObject,
  signer: KeyObject,
  names: string[],
  { notBefore, notAfter }: Pick<Identity, 'notBefore' | 'notAfter'>,
  extensions: CriticalExtension[] = [],
): Promise<string> {
  const x509 = await loadX509();
  const fields = {
    subject: NAME,
    issuer: NAME,
    publicKey: new Uint8Array(publicKey.export({ type: 'spki', format: 'der' })),
    signingKey: await toCryptoKey(signer),
    signingAlgorithm: ES256,
    notBefore: new Date(notBefore),
    notAfter: new Date(notAfter),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(
        names.map((value) => ({ type: isAddress(value) ? 'ip' : 'dns', value }) as const),
      ),
      ...extensions.map(({ oid, value }) => new x509.Extension(oid, true, new Uint8Array(value))),
    ],
  };
  const { rawData } = await x509.X509CertificateGenerator.create(fields, PROVIDER);
  return toPem(new Uint8Array(rawData));
}

/** A certificate for a P-256 key that exists in memory alone. */
export async function selfSigned(
  names: string[],
  lifetimeMs: number,
  extensions: CriticalExtension[] = [],
): Promise<Identity> {
  // Before the clock is read, so that loading takes nothing from a short lifetime.
  await loadX509();
  const { privateKey, publicKey, pem } = generateKey();
  const now = Date.now();
  // Backdated for clients whose clocks are slow.
  const validity = { notBefore: now - Math.min(3600_000, lifetimeMs / 10), notAfter: now + lifetimeMs };
  const cert = await certify(publicKey, privateKey, names, validity, extensions);
  return { ...describeIdentity(new X509Certificate(cert), cert, pem, 'generated'), selfSigned: true };
}

/** The DNS names, the IPv4 addresses and `::1`. Node quotes any name that holds a comma. */
function hostsOf({ subjectAltName = '' }: X509Certificate): string[] {
  return subjectAltName.split(', ').flatMap((name) => {
    if (name === 'IP Address:0:0:0:0:0:0:0:1') return '::1';
    return /^(?:DNS|IP Address):([\w.*-]+)$/.exec(name)?.[1] ?? [];
  });
}

/**
 * Another certificate for the same key and dates, with those of its hosts that `keep` allows and with `names`. A key
 * that the gate did not certify itself may be of any kind, so a throwaway key signs.
 */
export async function withNames(
  identity: Identity,
  names: string[],
  keep: (host: string) => boolean,
): Promise<Identity> {
  const leaf = new X509Certificate(identity.cert);
  const signer = identity.selfSigned ? createPrivateKey(identity.key) : generateKey().privateKey;
  const cert = await certify(leaf.publicKey, signer, [...hostsOf(leaf).filter(keep), ...names], identity);
  return { ...identity, cert, fingerprint: fingerprintOf(new X509Certificate(cert).raw) };
}
