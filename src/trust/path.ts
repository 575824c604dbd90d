/** `X-Attestation-Path`: the services that a request has passed through, which shows cycles and depth. */
import { createHash, X509Certificate } from 'node:crypto';

export const PATH_HEADER = 'x-attestation-path';

/** The most services in one chain of dependencies, the first included. */
export const MAX_DEPTH = 8;

/** A service was asked to attest in the course of its own attestation. Answer 409. */
export class DependencyCycleError extends Error {
  override readonly name: string = 'DependencyCycleError';
}

/** The header is malformed or the chain too long. Answer 400. */
export class AttestationPathError extends Error {
  override readonly name: string = 'AttestationPathError';
}

/** The same for replicas of a service and across certificate renewals, and different between services. */
export function serviceIdentity(buildInfo: unknown, certificate: string | Uint8Array): string {
  const { subject, subjectAltName } = new X509Certificate(certificate);
  // SPIFFE certificates have no subject, only alternative names.
  const names = subjectAltName?.split(', ').sort();
  return createHash('sha256')
    .update(JSON.stringify([buildInfo ?? null, subject, names]))
    .digest('hex');
}

export function parsePath(header: string | string[] | undefined): string[] {
  const text = [header ?? []].flat().join(',').trim();
  const path = text === '' ? [] : text.split(',', MAX_DEPTH + 1).map((entry) => entry.trim());
  if (!path.every((entry) => /^[\w.:-]{1,128}$/.test(entry))) {
    throw new AttestationPathError('X-Attestation-Path must be a comma-separated list of service identities');
  }
  return path;
}

/** The path to send to our own dependencies. Throws if we are already on it, or too far down. */
export function extendPath(header: string | string[] | undefined, identity: string): string[] {
  const path = parsePath(header);
  if (path.includes(identity)) throw new DependencyCycleError('dependency cycle detected');
  if (path.length >= MAX_DEPTH)
    throw new AttestationPathError(`dependencies may be at most ${MAX_DEPTH} services deep`);
  return [...path, identity];
}
