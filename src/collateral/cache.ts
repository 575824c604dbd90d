/** A cache in memory and on disk for signed public material. What it returns is verified like anything else. */

import { createHash } from 'node:crypto';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { readText } from '../disk/read.ts';
import { writeAtomic } from '../disk/write.ts';
import { messageOf } from '../util/errors.ts';
import { parseBounded } from '../util/json.ts';
import type { Log } from '../util/log.ts';
import { attempt } from '../verify/core/fail.ts';
import { isCurrent, type Validity } from '../verify/core/time.ts';
import { ServiceError } from './service.ts';

const FORMAT_VERSION = 1;
const MAX_ENTRIES = 1024;
const MAX_FILE_BYTES = 8 * 2 ** 20;
/** While a usable copy exists, a failing service is asked no more often than this. */
const OUTAGE_PAUSE_MS = 60_000;

export interface Dated<T> {
  value: T;
  validity: Validity;
}

export interface Resource<T> {
  /** Names the resource and the service that it comes from. */
  key: string;
  /** How long a copy is used before the service is asked again. */
  maxAgeMs: number;
  /** The caller can do without it, so a service that has just failed is left alone even if there is no copy. */
  optional?: boolean;
  fetch(): Promise<string>;
  /** Throws a `VerificationError` for anything but the resource, so that an error page is never kept. */
  read(text: string): Dated<T>;
}

interface Copy {
  text: string;
  fetchedAt: number;
}

interface CacheEntry {
  copy?: Copy;
  pending?: { text: Promise<string>; optional?: boolean };
  failure?: { error: unknown; at: number };
}

export type Cache = <T>(resource: Resource<T>, refresh?: boolean) => Promise<T>;

export function createCache(folder: string | undefined, log: Log): Cache {
  const slots = new LRUCache<string, CacheEntry>({ max: MAX_ENTRIES });
  const pathOf = (key: string): string => join(folder ?? '', `${createHash('sha256').update(key).digest('hex')}.json`);

  async function load(key: string): Promise<Copy | undefined> {
    if (!folder) return undefined;
    try {
      const { version, text, fetchedAt } = parseBounded(await readText(pathOf(key), MAX_FILE_BYTES)) as Copy & {
        version: unknown;
      };
      if (version === FORMAT_VERSION && typeof text === 'string' && fetchedAt <= Date.now()) return { text, fetchedAt };
    } catch {
      // A missing or damaged file is a miss.
    }
    return undefined;
  }

  async function save(key: string, copy: Copy): Promise<void> {
    if (!folder) return;
    try {
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await writeAtomic(pathOf(key), JSON.stringify({ version: FORMAT_VERSION, key, ...copy }));
    } catch (error) {
      log.warn({ folder, error: messageOf(error) }, 'cannot write the collateral cache');
    }
  }

  async function obtain<T>(resource: Resource<T>, slot: CacheEntry, refresh: boolean): Promise<string> {
    slot.copy ??= await load(resource.key);
    const { copy, failure } = slot;
    const now = Date.now();
    const usable = copy && attempt(() => isCurrent(resource.read(copy.text).validity, now)) ? copy : undefined;
    const resting = failure !== undefined && now - failure.at < OUTAGE_PAUSE_MS;
    if (usable && !refresh && (resting || now - usable.fetchedAt < resource.maxAgeMs)) return usable.text;
    if (resting && resource.optional) throw failure.error;
    if (failure?.error instanceof ServiceError && now < failure.at + failure.error.retryAfterMs) {
      if (usable) return usable.text;
      throw failure.error;
    }
    try {
      const text = await resource.fetch();
      const { validity } = resource.read(text);
      slot.failure = undefined;
      // A mirror that has fallen behind must not displace a copy that still works.
      if (usable && !isCurrent(validity, Date.now())) return usable.text;
      slot.copy = { text, fetchedAt: Date.now() };
      await save(resource.key, slot.copy);
      return text;
    } catch (error) {
      slot.failure = { error, at: Date.now() };
      if (!usable) throw error;
      log.warn({ error: messageOf(error) }, 'cannot refresh collateral; using the copy that is still valid');
      return usable.text;
    }
  }

  return async (resource, refresh = false) => {
    const slot = slots.get(resource.key) ?? {};
    slots.set(resource.key, slot);
    // An optional request gives up early, so a caller who needs the resource asks again after one.
    if (slot.pending?.optional && !resource.optional) await slot.pending.text.catch(() => {});
    slot.pending ??= {
      optional: resource.optional,
      text: obtain(resource, slot, refresh).finally(() => {
        slot.pending = undefined;
      }),
    };
    return resource.read(await slot.pending.text).value;
  };
}
