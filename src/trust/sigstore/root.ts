/** Sigstore's trusted root: the keys of its certificate authority, logs and timestamp service. */
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TrustedRoot } from '@sigstore/protobuf-specs';
import { getTrustedRoot } from '@sigstore/tuf';
import { type TrustMaterial, toTrustMaterial } from '@sigstore/verify';
import { pathOf, readText, type TextFile } from '../../disk/read.ts';
import { within } from '../../util/deadline.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { type Log, silentLog } from '../../util/log.ts';
import { VerificationError } from '../../verify/errors.ts';
import { parseJsonLines } from './several.ts';
import { findCachedRoot, PUBLIC_MIRROR, readSeed, requireCachedRoot } from './tuf-files.ts';

export interface RootOptions {
  /** A `trusted_root.json`, or several as JSON Lines, to use as it is, in place of TUF. */
  trustedRootFile?: TextFile;
  /** Keeps TUF's metadata between runs. Whoever can write to it chooses the root. */
  tufCacheDir?: string;
  tufMirror?: string;
  /** The first `root.json` of a private TUF repository. A mirror of the public one needs none. */
  tufRootFile?: string;
  /** Use the cached root, or else the one that `@sigstore/tuf` ships. */
  offline?: boolean;
}

const MAX_ROOT_BYTES = 2 ** 20;
/** The library times each request's silences, but not a whole refresh. */
const TUF_TIMEOUT_MS = 30_000;
const REFRESH_MS = 24 * 3600_000;
const RETRY_MS = 60_000;
/** A root that cannot be refreshed may hide a withdrawn key, so it is not used for ever. */
const MAX_AGE_MS = 7 * REFRESH_MS;

function toMaterial(root: TrustedRoot): TrustMaterial {
  const periods = [
    ...[...root.tlogs, ...root.ctlogs].map((log) => log.publicKey?.validFor),
    ...[...root.certificateAuthorities, ...root.timestampAuthorities].map((authority) => authority.validFor),
  ];
  // The library reads a missing start as "since always"; the format requires one.
  if (periods.some((period) => !period?.start)) throw new Error('one of its keys has no validFor.start');
  if (root.certificateAuthorities.length === 0) throw new Error('it names no certificate authority');
  return toTrustMaterial(root);
}

function parseRoots(text: string, name: string): TrustMaterial[] {
  try {
    return parseJsonLines(text).map((json) => toMaterial(TrustedRoot.fromJSON(json)));
  } catch (cause) {
    throw new VerificationError('untrusted-root', `${name} is not a Sigstore trusted root: ${messageOf(cause)}`);
  }
}

async function loadOffline({ tufCacheDir, tufRootFile }: RootOptions, mirror: string): Promise<TrustMaterial[]> {
  const cached = tufCacheDir && findCachedRoot(tufCacheDir, mirror);
  if (cached) return parseRoots(await readText(cached, MAX_ROOT_BYTES), cached);
  if (tufRootFile) throw new VerificationError('collateral-unavailable', `no trusted root from ${mirror} is cached`);
  return parseRoots(readSeed().trustedRoot, 'the built-in root');
}

async function loadOnline({ tufCacheDir, tufRootFile }: RootOptions, mirror: string): Promise<TrustMaterial[]> {
  const firstRoot = tufRootFile ? await readText(tufRootFile, MAX_ROOT_BYTES) : readSeed().tufRoot;
  const scratch = await mkdtemp(join(tmpdir(), 'teegate-tuf-'));
  try {
    const rootPath = join(scratch, 'root.json');
    await writeFile(rootPath, firstRoot);
    const options = { mirrorURL: mirror, rootPath, cachePath: tufCacheDir ?? scratch, retry: 0, timeout: 5000 };
    const root = await within(TUF_TIMEOUT_MS, getTrustedRoot(options)).catch((error: unknown) => {
      if (!tufCacheDir) throw error;
      // Cached metadata is still signed, and serves until it expires.
      return within(TUF_TIMEOUT_MS, getTrustedRoot({ ...options, forceCache: true }));
    });
    if (tufCacheDir) requireCachedRoot(tufCacheDir, mirror);
    return [toMaterial(root)];
  } catch (cause) {
    const problem = `cannot get Sigstore's trusted root from ${mirror}: ${messageOf(cause)}`;
    throw new VerificationError('collateral-unavailable', `${problem}; supply a trusted root instead`, { cause });
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

export async function loadTrustedRoot(options: RootOptions): Promise<TrustMaterial[]> {
  const { trustedRootFile, tufMirror = PUBLIC_MIRROR } = options;
  if (trustedRootFile) return parseRoots(await readText(trustedRootFile, MAX_ROOT_BYTES), pathOf(trustedRootFile));
  if (!/^https?:\/\//.test(tufMirror) || !URL.canParse(tufMirror)) {
    throw new UsageError(`the TUF mirror must be an http(s) URL, not "${tufMirror}"`);
  }
  return (options.offline ? loadOffline : loadOnline)(options, tufMirror.replace(/\/$/, ''));
}

/** The root for a long-running process: loaded at first use, and again when it is a day old. */
export function keepTrustedRoot(options: RootOptions, log: Log = silentLog): () => Promise<TrustMaterial[]> {
  let held: { root: TrustMaterial[]; loadedAt: number; dueAt: number } | undefined;
  let loading: Promise<TrustMaterial[]> | undefined;

  async function refresh(): Promise<TrustMaterial[]> {
    try {
      held = { root: await loadTrustedRoot(options), loadedAt: Date.now(), dueAt: Date.now() + REFRESH_MS };
    } catch (error) {
      if (!held || Date.now() - held.loadedAt > MAX_AGE_MS) throw error;
      held.dueAt = Date.now() + RETRY_MS;
      log.warn({ error: messageOf(error) }, 'keeping the last Sigstore trusted root');
    } finally {
      loading = undefined;
    }
    return held.root;
  }

  return async () => {
    if (held && Date.now() < held.dueAt) return held.root;
    loading ??= refresh();
    return loading;
  };
}
