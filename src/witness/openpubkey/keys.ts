/** The issuer's signing keys: those supplied, those kept from earlier runs, and those it publishes now. */

import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { readText } from '../../disk/read.ts';
import { writeAtomic } from '../../disk/write.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import type { JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { attempt, fail } from '../../verify/core/fail.ts';
import { asString, parseObject } from '../../verify/core/json.ts';
import { decodeStrictly } from '../encoding.ts';
import { fetchOk, readUrl } from '../fetch.ts';
import { listFolder } from '../folder.ts';
import { MAX_KEY_SET_BYTES, readKeySet, thumbprintOf } from '../key-set.ts';

export const GITHUB_ISSUER = 'https://token.actions.githubusercontent.com';
/** A run of records with unknown keys costs the issuer one request. */
const COOLDOWN_MS = 30_000;

export interface IssuerKey {
  kid: unknown;
  modulus: Buffer;
  thumbprint: string;
  /** Where it came from, for people to read. */
  origin: string;
  /** Only a simulated witness vouches for it. */
  simulated: boolean;
}

export interface KeyringOptions {
  issuer: string;
  offline?: boolean;
  allowProxy?: boolean;
  /** Every key set that is fetched is kept in this folder, and those kept there are trusted. */
  folder?: string;
}

export interface Keyring {
  issuer: string;
  /** Throws a `UsageError` if no key of the set could have signed a token. */
  add(keySet: JsonObject[], origin: string, simulated?: boolean): void;
  /** The keys of this name, fetched if none is known. `fresh` is for a token that was issued just now. */
  find(kid: unknown, fresh?: boolean): Promise<IssuerKey[]>;
}

/** GQ256 is defined here for RSA keys of 2048 to 8192 bits with the exponent 65537. */
function usableKeys(keySet: JsonObject[], origin: string, simulated: boolean): IssuerKey[] {
  return keySet.flatMap((jwk) => {
    const { kty, e, n, kid, use = 'sig', alg = 'RS256' } = jwk;
    const modulus = attempt(() => decodeStrictly(n, 'n', 'base64url'));
    if (kty !== 'RSA' || e !== 'AQAB' || use !== 'sig' || alg !== 'RS256' || !modulus) return [];
    const sized = modulus.length >= 256 && modulus.length <= 1024 && (modulus[0] ?? 0) >= 0x80;
    return sized ? [{ kid, modulus, thumbprint: thumbprintOf(jwk), origin, simulated }] : [];
  });
}

/** OpenID Connect Discovery, section 4. */
async function discover({ issuer, allowProxy }: KeyringOptions): Promise<JsonObject[]> {
  const get = async (url: string): Promise<string> =>
    (await fetchOk(readUrl(url), { allowProxy, maxBytes: MAX_KEY_SET_BYTES, retries: 2 })).body.toString();
  const metadata = parseObject(await get(`${issuer}/.well-known/openid-configuration`), 'its configuration');
  if (metadata.issuer !== issuer) throw new Error(`its configuration is for ${quoted(metadata.issuer)}`);
  const url = asString(metadata.jwks_uri, 'jwks_uri');
  if (issuer.startsWith('https:') && !url.startsWith('https:')) throw new Error('its jwks_uri is not HTTPS');
  const keySet = readKeySet(await get(url));
  if (!keySet) throw new Error(`${url} is not a key set`);
  return keySet;
}

/** One file for each key, which names its issuer so that a folder can serve several. */
async function keep(folder: string, issuer: string, keys: IssuerKey[]): Promise<void> {
  await mkdir(folder, { recursive: true });
  for (const { kid, modulus, thumbprint } of keys) {
    const saved = { version: 1, issuer, keys: [{ kty: 'RSA', kid, e: 'AQAB', n: modulus.toString('base64url') }] };
    const name = `${Buffer.from(thumbprint, 'base64url').toString('hex')}.json`;
    await writeAtomic(join(folder, name), `${JSON.stringify(saved, null, 2)}\n`, { mode: 0o644 });
  }
}

async function readKept(folder: string, issuer: string): Promise<IssuerKey[]> {
  const keys: IssuerKey[] = [];
  for (const path of await listFolder(folder, /^[0-9a-f]{64}\.json$/)) {
    const text = await readText(path, MAX_KEY_SET_BYTES);
    const [saved, keySet] = [attempt(() => parseObject(text, path)), readKeySet(text)];
    if (saved?.version !== 1 || !keySet) throw new UsageError(`${path} is not a kept key of version 1`);
    if (saved.issuer === issuer) keys.push(...usableKeys(keySet, path, false));
  }
  return keys;
}

export async function openKeyring(options: KeyringOptions): Promise<Keyring> {
  const { issuer, offline, folder } = options;
  const known = folder === undefined ? [] : await readKept(folder, issuer);
  let latest: { at: number; problem: Promise<string> } | undefined;

  async function refresh(): Promise<string> {
    let published: IssuerKey[];
    try {
      published = usableKeys(await discover(options), 'the issuer', false);
    } catch (error) {
      return `cannot fetch the keys of ${issuer}: ${messageOf(error)}`;
    }
    const isKnown = (key: IssuerKey): boolean =>
      known.some(({ kid, thumbprint }) => kid === key.kid && thumbprint === key.thumbprint);
    if (folder !== undefined) await keep(folder, issuer, published);
    known.push(...published.filter((key) => !isKnown(key)));
    return 'the issuer does not publish it now';
  }

  async function find(kid: unknown, fresh = false): Promise<IssuerKey[]> {
    const named = (): IssuerKey[] => known.filter((key) => key.kid === kid);
    if (named().length > 0) return named();
    if (!offline && (!latest || fresh || Date.now() - latest.at > COOLDOWN_MS)) {
      latest = { at: Date.now(), problem: refresh() };
    }
    const problem = (await latest?.problem) ?? 'nothing is fetched offline';
    if (named().length > 0) return named();
    return fail('collateral-unavailable', `the key ${quoted(kid)} is unknown (${problem}); supply it with --jwks`);
  }

  function add(keySet: JsonObject[], origin: string, simulated = false): void {
    const keys = usableKeys(keySet, origin, simulated);
    if (keys.length === 0)
      throw new UsageError(`${origin} holds no RS256 key of 2048 to 8192 bits with the exponent 65537`);
    known.push(...keys);
  }

  return { issuer, add, find };
}
