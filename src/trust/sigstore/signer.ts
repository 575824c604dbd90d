/** Who signed, as Fulcio's certificate tells it, and whether that is who was expected. */
import { VerificationError } from '../../verify/errors.ts';
import type { EndorsementPolicy } from '../../verify/types.ts';

/** Fulcio's extensions 1.3.6.1.4.1.57264.1.9 to .22, in order, under the names that `build_info` gives them. */
export const BUILD_FIELDS = [
  'BuildSignerURI',
  'BuildSignerDigest',
  'RunnerEnvironment',
  'SourceRepositoryURI',
  'SourceRepositoryDigest',
  'SourceRepositoryRef',
  'SourceRepositoryIdentifier',
  'SourceRepositoryOwnerURI',
  'SourceRepositoryOwnerIdentifier',
  'BuildConfigURI',
  'BuildConfigDigest',
  'BuildTrigger',
  'RunInvocationURI',
  'SourceRepositoryVisibility',
] as const;

export type BuildField = (typeof BUILD_FIELDS)[number];

export interface SigstoreIdentity {
  /** The certificate's subject alternative name: a workflow's URL or an e-mail address. */
  identity: string;
  /** The OpenID provider that vouched for the identity. */
  issuer: string;
  build: Partial<Record<BuildField, string>>;
}

/** A signer, and the earliest time that a log or a timestamp authority has signed for, in milliseconds since 1970. */
export interface Signature extends SigstoreIdentity {
  signedAt: number;
}

function refuse(what: string, expected: unknown, found: string | undefined, advice = ''): never {
  const problem = `the signer's ${what} is ${JSON.stringify(found ?? '')}, expected ${JSON.stringify(expected)}`;
  throw new VerificationError('policy-violation', problem + advice);
}

export function checkIdentity(signer: SigstoreIdentity, identity: string, issuer: string): void {
  if (signer.identity !== identity) refuse('identity', identity, signer.identity);
  if (signer.issuer !== issuer) refuse('issuer', issuer, signer.issuer);
}

export interface BuildRules {
  /** Stands in for `build_info`'s signer, for a build that hands signing to a shared workflow. */
  signerOverride?: string | RegExp;
  /** A policy has named the signer, so `build_info` need only be true as far as it goes. */
  statedOnly?: boolean;
}

/** Holds the certificate's fields against `build_info`. An absent field counts as empty. */
export function checkBuildInfo({ build }: SigstoreIdentity, buildInfo: unknown, rules: BuildRules): void {
  const { signerOverride, statedOnly } = rules;
  // Otherwise anyone's e-mail certificate would agree with an empty build_info.
  if (!build.SourceRepositoryURI) throw new VerificationError('policy-violation', 'the signer is not a CI workflow');
  const uri = build.BuildSignerURI ?? '';
  if (signerOverride && !(typeof signerOverride === 'string' ? uri === signerOverride : signerOverride.test(uri))) {
    refuse('BuildSignerURI', String(signerOverride), uri);
  }
  for (const field of BUILD_FIELDS) {
    const claimed = (buildInfo as Record<string, unknown> | null | undefined)?.[field] ?? '';
    if (field.startsWith('BuildSigner') && (signerOverride || statedOnly)) continue;
    if (claimed === '' && statedOnly) continue;
    if (claimed !== (build[field] ?? '')) refuse(`${field} (against build_info)`, claimed, build[field]);
  }
}

function repositoryUrl(repository: string): string {
  const url = repository.includes('://') ? repository : `https://github.com/${repository}`;
  return url.replace(/(\.git)?\/?$/, '').toLowerCase();
}

/** Only a forge's own provider may speak for its repositories: GitHub's, GitLab's or GitHub Enterprise's. */
function issuersFor(repository: string): string[] {
  const origin = repository.split('/').slice(0, 3).join('/');
  if (origin === 'https://github.com') return ['https://token.actions.githubusercontent.com'];
  const own = [origin, `${origin}/_services/token`];
  return origin.endsWith('.ghe.com') ? [origin.replace('://', '://token.actions.'), ...own] : own;
}

/** Requires a run in a repository whose owner is that of the build which `ownBuildInfo` describes. */
export function checkOwner({ issuer, build }: SigstoreIdentity, ownBuildInfo: unknown): void {
  const own = (ownBuildInfo ?? {}) as Partial<Record<BuildField, string>>;
  const advice = "; to trust it, name it in the dependency's policy or in endorsements.signer-uri";
  const owner = ownerOf(own);
  if (!owner) {
    const problem = `the signer is a run in ${build.SourceRepositoryURI}, and this gate's own build-info names no repository to compare it with`;
    throw new VerificationError('policy-violation', problem + advice);
  }
  if (ownerOf(build) !== owner) refuse('repository owner', owner, ownerOf(build), advice);
  // A name can pass to someone else, and its number cannot.
  const { SourceRepositoryOwnerIdentifier: id } = own;
  if (id && id !== build.SourceRepositoryOwnerIdentifier)
    refuse("owner's id", id, build.SourceRepositoryOwnerIdentifier, advice);
  const issuers = issuersFor(owner);
  if (!issuers.includes(issuer)) refuse('issuer', issuers[0], issuer, advice);
}

function ownerOf(build: SigstoreIdentity['build']): string | undefined {
  const { SourceRepositoryOwnerURI: owner, SourceRepositoryURI: repository } = build;
  if (owner) return repositoryUrl(owner);
  return repository && repositoryUrl(repository).replace(/\/[^/]*$/, '');
}

function splitRef(workflow: string): [path: string, ref: string | undefined] {
  const [, path = '', ref] = /^\/*([^@]*)(?:@(.*))?$/s.exec(workflow) ?? [];
  return [path, ref];
}

/**
 * Requires a run of the policy's workflow in the policy's repository. The workflow that started the run counts,
 * not the one that signed: any repository can call a public reusable workflow.
 */
export function checkWorkflow({ issuer, build }: SigstoreIdentity, policy: EndorsementPolicy): void {
  const repository = repositoryUrl(policy.repository);
  const { SourceRepositoryURI: source, SourceRepositoryRef: ref = '', BuildConfigURI: config = '' } = build;
  if (source?.toLowerCase() !== repository) refuse('repository', repository, source);
  const issuers = policy.issuer === undefined ? issuersFor(repository) : [policy.issuer];
  if (!issuers.includes(issuer)) {
    refuse(
      'issuer',
      issuers[0],
      issuer,
      "; if your enterprise has its own, name it in the policy's endorsements.issuer",
    );
  }

  const [wantedPath, wantedRef] = splitRef(policy.workflow);
  const inRepository = config.toLowerCase().startsWith(`${repository}/`);
  // The whole ref is matched, since a file's name may hold an @ too.
  const ran = config.slice(repository.length).replace(/^\/+/, '');
  if (!inRepository || ran !== `${wantedPath}@${ref}`) refuse('workflow', wantedPath, config);

  const accepted = wantedRef === undefined ? ['refs/heads/*', 'refs/tags/*'] : [wantedRef];
  const fits = (pattern: string): boolean =>
    pattern.endsWith('*') ? ref.startsWith(pattern.slice(0, -1)) : ref === pattern;
  if (!accepted.some(fits)) refuse('ref', accepted.join(' or '), ref);
}
