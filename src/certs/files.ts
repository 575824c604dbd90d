/** Certificates that something else writes to disk. */
import { X509Certificate } from 'node:crypto';
import { rootCertificates } from 'node:tls';
import { pathOf, readPemFile, type TextFile } from '../disk/read.ts';
import { builtInAuthorities } from '../net/authorities.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { type Identity, identityFrom, readCertificates } from './identity.ts';

export interface IdentityFiles {
  cert: string;
  key: string;
  /** The certificate must chain to an authority in this bundle, and so must its clients'. */
  ca?: TextFile;
  /** The certificate must chain to one of Node's built-in roots. */
  webPki?: boolean;
}

/** A bundle of authorities in PEM. */
export async function readAuthorities(file: TextFile): Promise<string> {
  const pem = await readPemFile(file);
  try {
    const authorities = readCertificates(pem);
    if (authorities.length === 0) throw new Error('expected certificates in PEM');
    const forged = authorities.some((ca) => ca.checkIssued(ca) && !ca.verify(ca.publicKey));
    if (forged) throw new Error('a self-signed certificate has a bad signature');
    return authorities.map(String).join('');
  } catch (error) {
    throw new UsageError(`${pathOf(file)}: ${messageOf(error)}`);
  }
}

function publicRoots(): X509Certificate[] {
  return rootCertificates.map((root) => new X509Certificate(root));
}

function chainsTo([leaf, ...rest]: X509Certificate[], roots: X509Certificate[]): boolean {
  const issued = (ca: X509Certificate): boolean => Boolean(ca.ca && leaf?.checkIssued(ca) && leaf.verify(ca.publicKey));
  return roots.some(issued) || (rest[0] !== undefined && issued(rest[0]) && chainsTo(rest, roots));
}

/** Reads all the files before it judges any, so that a set is taken whole or not at all. */
export async function readIdentity(files: IdentityFiles): Promise<Identity> {
  const [cert, key, ca] = await Promise.all([
    readPemFile(files.cert),
    readPemFile(files.key),
    files.ca && readAuthorities(files.ca),
  ]);
  try {
    const identity = identityFrom(cert, key, 'file');
    if (identity.notAfter <= Date.now()) throw new Error('the certificate has expired');
    if (identity.notBefore > Date.now() + 60_000) throw new Error('the certificate is not valid yet');
    const chain = readCertificates(cert);
    if (files.ca && ca && !chainsTo(chain, readCertificates(ca)))
      throw new Error(`the certificate was not issued under ${pathOf(files.ca)}`);
    if (files.webPki && !chainsTo(chain, publicRoots()))
      throw new Error('the certificate does not chain to a public root');
    return { ...identity, ca };
  } catch (error) {
    throw new UsageError(`${files.cert}, ${files.key}: ${messageOf(error)}`);
  }
}

export async function optionalAuthorities(file: TextFile | undefined): Promise<string | undefined> {
  return file === undefined ? undefined : readAuthorities(file);
}

/** For a service that gets prompts or credentials, or decides who may call: the environment must not add any. */
export async function authoritiesFor(url = '', file?: TextFile): Promise<string | undefined> {
  return (await optionalAuthorities(file)) ?? (/^(https|rediss):/i.test(url) ? builtInAuthorities() : undefined);
}
