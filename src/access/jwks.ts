/** A JSON Web Key Set that follows rotation and outlasts a short outage. */
import { isDeepStrictEqual } from 'node:util';
import { createLocalJWKSet, type JWTVerifyGetKey } from 'jose';
import { type HeldFile, readText } from '../disk/read.ts';
import { fetchBytes } from '../net/http.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import type { Log } from '../util/log.ts';

const MAX_BYTES = 2 ** 20;
/** Tokens with unknown key ids cause at most one fetch in this time. */
const COOLDOWN_MS = 1000;

export interface KeySetOptions {
  url?: string;
  file?: HeldFile;
  ca?: string;
  refreshMs: number;
  /** How long the last good set stays in use once a refresh is due and failing. */
  maxStaleMs: number;
  allowProxy: boolean;
  log: Log;
}

export function parseKeySet(text: string, origin: string): JWTVerifyGetKey {
  try {
    return createLocalJWKSet(JSON.parse(text));
  } catch (error) {
    const expected = error instanceof SyntaxError ? 'valid JSON, with no comments or trailing commas' : '{"keys":[…]}';
    throw new UsageError(`${origin} is not a JSON Web Key Set: expected ${expected}`);
  }
}

export class KeySet {
  readonly #options: KeySetOptions;
  readonly #changed: () => void;
  readonly #timer: NodeJS.Timeout;
  #text = '';
  #keys: JWTVerifyGetKey | undefined;
  #loadedAt = Number.NEGATIVE_INFINITY;
  #triedAt = Number.NEGATIVE_INFINITY;
  #loading: Promise<void> | undefined;

  /** `changed` is called when the set's content changes, so that tokens are verified afresh. */
  constructor(options: KeySetOptions, changed: () => void) {
    this.#options = options;
    this.#changed = changed;
    this.#timer = setInterval(() => this.refresh(0), options.refreshMs).unref();
  }

  /** Starts from what `earlier` last loaded, if that came from the same place. */
  inherit(earlier: KeySet | undefined): void {
    if (
      !earlier ||
      (['url', 'file', 'ca'] as const).some((name) => !isDeepStrictEqual(earlier.#options[name], this.#options[name]))
    )
      return;
    this.#text = earlier.#text;
    this.#keys = earlier.#keys;
    this.#loadedAt = earlier.#loadedAt;
  }

  /** The keys, unless there are none recent enough to trust. */
  get keys(): JWTVerifyGetKey | undefined {
    const { refreshMs, maxStaleMs } = this.#options;
    return performance.now() - this.#loadedAt <= refreshMs + maxStaleMs + COOLDOWN_MS ? this.#keys : undefined;
  }

  /** Never rejects. Calls made while a refresh runs share it. */
  async refresh(cooldownMs = COOLDOWN_MS): Promise<void> {
    if (!this.#loading && performance.now() - this.#triedAt >= cooldownMs) {
      this.#loading = this.#load()
        .catch((error) => this.#options.log.error({ error: messageOf(error) }, 'cannot refresh the JWKS'))
        .finally(() => {
          this.#triedAt = performance.now();
          this.#loading = undefined;
        });
    }
    await this.#loading;
  }

  async #load(): Promise<void> {
    const { file } = this.#options;
    const text = file ? await readText(file, MAX_BYTES) : await this.#fetch();
    if (text !== this.#text || !this.#keys) {
      this.#keys = parseKeySet(text, file?.path ?? 'the reply');
      this.#text = text;
      this.#changed();
    }
    this.#loadedAt = performance.now();
  }

  async #fetch(): Promise<string> {
    const { url = '', ca, allowProxy } = this.#options;
    const { status, body } = await fetchBytes(url, { tls: { ca }, allowProxy, maxBytes: MAX_BYTES, timeoutMs: 5000 });
    if (status !== 200) throw new Error(`the server answered ${status}`);
    return new TextDecoder().decode(body);
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
