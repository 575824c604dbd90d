/** Endorsements as fetched, parsed and with their signature proven, kept for as long as their hosts allow. */
import { LRUCache } from 'lru-cache';
import type { Log } from '../../util/log.ts';
import type { EndorsementCopy } from '../../verify/evidence.ts';
import type { RootOptions } from '../sigstore/root.ts';
import type { Signature } from '../sigstore/signer.ts';
import { type Golden, parseEndorsement } from './document.ts';
import { createFetcher, type FetcherOptions, type Origin } from './fetch.ts';

export interface SigstoreOptions extends RootOptions {
  /** Added to a document's URL to get its bundle's. Default `.sig`. */
  urlSuffix?: string;
  /** The signing workflow, where it is not the one in `build_info`. */
  signerUri?: string;
  /** Must match the whole URI. Ignored when `signerUri` is given. */
  signerUriRegex?: string;
}

export interface EndorsementOptions extends FetcherOptions {
  /** Default 100 MiB. */
  cacheBytes?: number;
  /** `false` accepts unsigned documents. */
  sigstore?: false | SigstoreOptions;
  log?: Log;
}

export interface Endorsement {
  golden: Golden;
  /** Absent only when Sigstore is turned off. */
  signers?: Signature[];
  copy?: EndorsementCopy;
}

export interface EndorsementStore {
  /** A kept copy that does not suffice is fetched again, since it may have been signed again. */
  load(urls: URL[], origin: Origin, suffices?: (kept: Endorsement) => boolean): Promise<Endorsement>;
  /** Does the same for a document and bundle that are already at hand. */
  open(document: Uint8Array, bundle: Uint8Array | undefined): Promise<Endorsement>;
}

type Sigstore = typeof import('../sigstore/bundle.ts') & typeof import('../sigstore/root.ts');

/** Node never tries a failed import again, so a process that will run for long calls this as it starts. */
export async function loadSigstore(): Promise<Sigstore> {
  const [bundle, root] = await Promise.all([import('../sigstore/bundle.ts'), import('../sigstore/root.ts')]);
  return { ...bundle, ...root };
}

export function createStore(options: EndorsementOptions): EndorsementStore {
  const { sigstore = {}, cacheBytes = 100 * 2 ** 20, log } = options;
  const fetchCopies = createFetcher(options);
  const cache = new LRUCache<string, Endorsement>({ maxSize: Math.max(1, cacheBytes) });
  const pending = new Map<string, Promise<Endorsement>>();
  let trustedRoot: ReturnType<Sigstore['keepTrustedRoot']> | undefined;

  async function open(document: Uint8Array, bundle: Uint8Array | undefined): Promise<Endorsement> {
    const golden = parseEndorsement(document);
    if (!sigstore) return { golden };
    const { verifyBundles, keepTrustedRoot } = await loadSigstore();
    trustedRoot ??= keepTrustedRoot(sigstore, log);
    const copy = { document, bundle: bundle ?? new Uint8Array() };
    return { golden, signers: verifyBundles(document, copy.bundle, await trustedRoot()), copy };
  }

  async function fetchAndKeep(key: string, urls: URL[], origin: Origin): Promise<Endorsement> {
    const bundleUrls = sigstore && urls.map((url) => new URL(url.href.split('#')[0] + (sigstore.urlSuffix ?? '.sig')));
    const [document, bundle] = await Promise.all([
      fetchCopies(urls, origin),
      bundleUrls ? fetchCopies(bundleUrls, origin) : undefined,
    ]);
    const endorsement = await open(document.bytes, bundle?.bytes);
    const ttl = Math.ceil(Math.min(document.ttlMs, bundle?.ttlMs ?? Infinity));
    const size = key.length + document.bytes.length + (bundle?.bytes.length ?? 0);
    if (ttl > 0) cache.set(key, endorsement, { ttl, size });
    return endorsement;
  }

  async function load(urls: URL[], origin: Origin, suffices = (_: Endorsement) => true): Promise<Endorsement> {
    // The whole list is the key: a document that one host served says nothing about the others.
    const key = [origin, ...urls].join(' ');
    const kept = cache.get(key);
    const known = kept && suffices(kept) ? kept : pending.get(key);
    if (known) return known;
    // Failures are not kept, so the next attestation tries again.
    const loading = fetchAndKeep(key, urls, origin).finally(() => pending.delete(key));
    pending.set(key, loading);
    return loading;
  }

  return { load, open };
}
