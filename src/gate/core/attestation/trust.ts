/** The gate's use of endorsements and dependencies. Their code is loaded only if the config calls for it. */

import type { Attested } from '../../../attest/types.ts';
import { optionalAuthorities } from '../../../certs/files.ts';
import type { Identity } from '../../../certs/identity.ts';
import type { CollateralOptions } from '../../../collateral/index.ts';
import { createCollateralSource } from '../../../collateral/index.ts';
import type { Config } from '../../../config/schema.ts';
import { builtInAuthorities } from '../../../net/authorities.ts';
import { createDependencies } from '../../../trust/dependencies.ts';
import { readBuildInfo, readEndorsementUrls } from '../../../trust/endorsements/files.ts';
import type { Endorsements } from '../../../trust/endorsements/index.ts';
import { createEndorsements } from '../../../trust/endorsements/index.ts';
import { loadSigstore } from '../../../trust/endorsements/store.ts';
import { AttestationPathError, DependencyCycleError, extendPath, serviceIdentity } from '../../../trust/path.ts';
import { UsageError } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import { pinsSoftware } from '../../../verify/policy/coverage.ts';
import type { DocumentReply, State } from '../state.ts';
import type { ListSigner } from './list-signer.ts';
import { createListSigner } from './list-signer.ts';
import type { Provenance } from './statement.ts';

export interface TrustServices {
  dependencyCount: number;
  /** Absent without dependencies. */
  listSigner?: ListSigner;
  privateIdentity(): Identity | undefined;
  /** The services that a request has been through, this one last. Throws on a cycle. */
  extendPath(header?: string): string[];
  checkOwn(measured: Attested['measured'], tpm: unknown): Promise<unknown>;
  /** Each dependency's verified document, as it was sent. */
  fetchDependencies(nonce: Uint8Array, requestId: string, path?: string[], signal?: AbortSignal): Promise<Buffer[]>;
}

/** The refusal for an error that the caller may be told about. */
export function refusalFor(error: unknown): DocumentReply | undefined {
  if (error instanceof DependencyCycleError) return { refusal: 'dependency_cycle' };
  return error instanceof AttestationPathError ? { refusal: 'bad_request', message: error.message } : undefined;
}

export function collateralOptions(config: Config): CollateralOptions {
  const { 'kds-url': kdsUrl, 'pcs-url': pcsUrl, 'ca-file': caFile, 'tcb-update': tcbUpdate } = config.collateral;
  const { 'rim-url': rimUrl, 'ocsp-url': ocspUrl, 'nvidia-key': nvidiaKey } = config.collateral;
  const cacheDir = config['cache-dir'] && `${config['cache-dir']}/collateral`;
  return {
    kdsUrl,
    pcsUrl,
    rimUrl,
    ocspUrl,
    nvidiaKey,
    nvidiaCa: nvidiaKey && builtInAuthorities(),
    caFile,
    tcbUpdate,
    cacheDir,
    allowProxy: config['allow-outbound-proxy'],
  };
}

export async function readProvenance({
  attestation,
  endorsements,
  'behind-envoy': envoy,
}: Config): Promise<Provenance> {
  const { 'build-info': infoFile } = attestation;
  const { urls, 'urls-file': urlsFile, sigstore } = endorsements;
  const buildInfo = infoFile ? await readBuildInfo(infoFile) : undefined;
  const endorsementUrls = [...urls, ...((urlsFile && (await readEndorsementUrls(urlsFile))) || [])];
  if (sigstore && endorsementUrls.length > 0 && !buildInfo) {
    throw new UsageError("attestation.build-info is required: an endorsement's signer is held against it");
  }
  if (sigstore && envoy && urlsFile && endorsementUrls.length === 0) {
    throw new UsageError(
      `${urlsFile} names no endorsement, but signatures are to be verified; list one or turn that off`,
    );
  }
  return { buildInfo, endorsementUrls };
}

async function openEndorsements(config: Config, log: Log): Promise<Endorsements> {
  const { endorsements: settings } = config;
  const orDefault = (list: string[]): string[] | undefined => (list.length > 0 ? list : undefined);
  if (settings.sigstore) await loadSigstore();
  return createEndorsements({
    allowedDomains: settings['allowed-domains'],
    dnssec: settings.dnssec && {
      resolvers: orDefault(settings['dns-resolvers']),
      anchors: orDefault(settings['dns-anchors']),
    },
    timeoutMs: settings.timeout,
    ca: await optionalAuthorities(settings['ca-file']),
    allowProxy: config['allow-outbound-proxy'],
    cacheBytes: settings['cache-size'],
    defaultTtlMs: settings['default-ttl'],
    sigstore: settings.sigstore && {
      urlSuffix: settings['signature-suffix'],
      tufCacheDir: settings['tuf-cache-dir'],
      trustedRootFile: settings['trusted-root'],
      signerUri: settings['signer-uri'],
      signerUriRegex: settings['signer-uri-regex'],
    },
    log,
  });
}

export async function openTrust(
  config: Config,
  provenance: Provenance,
  simulated: boolean,
  state: () => State,
  log: Log,
): Promise<TrustServices> {
  const { buildInfo, endorsementUrls: urls } = provenance;
  const { endpoints, policy, timeout } = config.dependencies;
  const privateIdentity = (): Identity | undefined => state().private?.identity;
  const credentials = (): Required<Identity> => privateIdentity() as Required<Identity>;
  // A fetch reads it too, but its failure would pass for an outage.
  await optionalAuthorities(config.collateral['ca-file']);
  const endorsements = urls.length + endpoints.length > 0 ? await openEndorsements(config, log) : undefined;
  if (!config.endorsements.sigstore && endpoints.some((endpoint) => !pinsSoftware(endpoint.policy ?? policy ?? {}))) {
    log.warn({}, 'endorsements.sigstore is off, so a dependency that no policy pins may run any software');
  }
  const dependencies =
    endpoints.length > 0 &&
    createDependencies({
      endpoints: endpoints.map((endpoint) => ({ policy, ...endpoint })),
      credentials,
      buildInfo,
      allowSimulated: simulated,
      skip: config.collateral.enabled ? [] : ['revocation', 'tcb'],
      source: createCollateralSource({
        ...collateralOptions(config),
        log,
      }),
      endorsements,
      allowProxy: config['allow-outbound-proxy'],
      timeoutMs: timeout,
      log,
    });

  function pathWith(header?: string): string[] {
    const identity = privateIdentity() ?? state().public?.identity;
    return extendPath(header, identity ? serviceIdentity(buildInfo, identity.cert) : 'unnamed');
  }
  return {
    dependencyCount: endpoints.length,
    listSigner: dependencies ? createListSigner() : undefined,
    privateIdentity,
    extendPath: pathWith,
    checkOwn: async (measured, tpm) => endorsements?.checkOwn({ urls, buildInfo, measured, tpm }),
    fetchDependencies: async (nonce, requestId, path, signal) =>
      dependencies
        ? dependencies.fetchAll({ nonce, requestId, path: path ?? pathWith(), credentials: credentials(), signal })
        : [],
  };
}
