/** Asks for receipts, and checks each against what was sent and read. Both builds of `fetch` and `connect` use it. */
import {
  disguise,
  MAX_HEADED_BYTES,
  RECEIPT_HEADER,
  type Receipt,
  SALT_BYTES,
  undisguise,
} from '../protocol/receipts.ts';
import { FinalEvent, formatOf, MAX_WAITING_BYTES, type StreamFormat } from '../protocol/streams.ts';
import { fromLatin1, toHex } from '../util/bytes.ts';
import { fail, mismatch } from '../verify/core/fail.ts';
import { SAVED_RECEIPT } from '../verify/input/saved.ts';
import { MAX_JWS_LENGTH, readJws } from '../verify/receipts/jws.ts';
import type { SavedEvidence, SavedReceipt, VerifyResult } from '../verify/types.ts';

/** One for each replica and each of its starts. */
const MAX_KEYS = 256;
/** A host whose clock is far off would date its receipts outside the life of their collateral. */
const MAX_CLOCK_ERROR_MS = 3600_000;
/** The final event, and the receipt as white space. */
const MAX_ENDING_BYTES = MAX_WAITING_BYTES + 9 * MAX_JWS_LENGTH;
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS'];

export type OnReceipt = (saved: SavedReceipt, receipt: Receipt) => void | Promise<void>;

/** SHA-256 of a body that comes in pieces, which WebCrypto lacks. */
export interface Hasher {
  update(bytes: Uint8Array): unknown;
  digest(): Uint8Array;
}

export interface ReplyHead {
  /** Those of the request that it answers. */
  method: string;
  path: string;
  status: number;
  header(name: string): string | null | undefined;
}

/** Follows one reply. Text is bytes as Latin-1. */
export interface ReplyCheck {
  /** Whether the receipt came in the header. The reply is then short, and `take` holds all of it. */
  isHeaded: boolean;
  /** Returns what the caller may read now. */
  take(text: string): string;
  /** Checks the receipt and hands it over. Resolves to the rest of the reply. */
  end(isCut: boolean): Promise<string>;
}

export interface Ask {
  /** The value of the request's header. */
  salt: string;
  /** Is given the request's body. */
  request: Hasher;
  /** Returns nothing for an answer of the gate's own, which has no receipt. */
  follow(head: ReplyHead): ReplyCheck | undefined;
}

/** Separates a body from its receipt. `rest` is all that `take` has held back. */
interface Finder {
  take(text: string): string;
  end(): { jws: string; rest: string };
}

function inHeader(jws: string): Finder {
  let rest = '';
  return {
    take(text) {
      rest += text;
      return rest.length > MAX_HEADED_BYTES ? mismatch('the reply is too long for a receipt in its header') : '';
    },
    end: () => ({ jws, rest }),
  };
}

/** An SDK stops reading at a stream's final event, so that waits for the verdict, whether or not a receipt has come. */
function inBody(tag: string, format: StreamFormat | undefined): Finder {
  const opening = disguise(`${tag} `, format);
  const final = format && new FinalEvent(opening.length);
  /** The last bytes, in which the opening may have begun. Without events, they are what waits. */
  let recent = '';
  let ending: string | undefined;
  return {
    take(text) {
      const seen = recent + text;
      if (ending !== undefined) ending += text;
      else if (seen.includes(opening)) ending = final ? final.waiting + text : seen;
      else {
        recent = seen.slice(-opening.length);
        if (final) return final.pass(text);
        recent = recent.slice(recent.search(/[ \t]*$/));
        return seen.slice(0, seen.length - recent.length);
      }
      return ending.length - text.length > MAX_ENDING_BYTES ? mismatch('the reply goes on after its receipt') : '';
    },
    end() {
      const at = ending?.indexOf(opening) ?? -1;
      const line = ending && undisguise(ending.slice(at), format);
      if (!ending || !line) return mismatch('the reply ended without its receipt');
      const rest = ending.slice(0, at) + ending.slice(at + disguise(line, format).length);
      return { jws: line.slice(tag.length + 1, -1), rest };
    },
  };
}

function finderFor({ method, status, header }: ReplyHead): [Finder, isHeaded: boolean] | undefined {
  const value = header(RECEIPT_HEADER);
  if (value?.includes('.')) return [inHeader(value), true];
  if (value && /^[\w-]{1,64}$/.test(value)) return [inBody(value, formatOf(header('content-type') ?? '', -1)), false];
  // Refusals, and pages such as the list of models.
  if (!value && (status >= 400 || SAFE_METHODS.includes(method))) return undefined;
  return mismatch('a receipt was asked for, but the reply has none');
}

export class Receipts {
  readonly #onReceipt: OnReceipt;
  readonly #newHasher: () => Hasher;
  /** The latest evidence for each key. */
  readonly #proven = new Map<string, SavedEvidence>();

  constructor(onReceipt: OnReceipt, newHasher: () => Hasher) {
    this.#onReceipt = onReceipt;
    this.#newHasher = newHasher;
  }

  /** Notes a server that has passed. One that signs no receipts is refused, and so is sent nothing. */
  admit({ data }: VerifyResult, saved: SavedEvidence): void {
    const key = data?.receipt_key;
    if (typeof key !== 'string')
      fail('unsupported', 'nothing is sent, because the server signs no receipts; its operator can set receipts: true');
    this.#proven.delete(key);
    this.#proven.set(key, saved);
    if (this.#proven.size > MAX_KEYS) this.#proven.delete(this.#proven.keys().next().value as string);
  }

  ask(): Ask {
    const [salt, askedAt] = [crypto.getRandomValues(new Uint8Array(SALT_BYTES)), Date.now()];
    const [request, reply, alone] = [this.#newHasher(), this.#newHasher(), this.#newHasher()];
    for (const hasher of [request, reply, alone]) hasher.update(salt);
    const read = (text: string): string => {
      reply.update(fromLatin1(text));
      return text;
    };
    const follow = (head: ReplyHead): ReplyCheck | undefined => {
      const [finder, isHeaded = false] = finderFor(head) ?? [];
      if (!finder) return undefined;
      const end = async (isCut: boolean): Promise<string> => {
        const { jws, rest } = finder.end();
        read(rest);
        const [request_hash, reply_hash, salt_hash] = [request, reply, alone].map((one) => toHex(one.digest()));
        const { method, path, status } = head;
        const expected = {
          salt_hash,
          request_hash,
          reply_hash,
          method,
          path,
          status,
          ...(isCut && { complete: false }),
        };
        await this.#accept(jws, toHex(salt), expected, askedAt);
        return rest;
      };
      return { isHeaded, take: (text) => read(finder.take(text)), end };
    };
    return { salt: toHex(salt), request, follow };
  }

  async #accept(jws: string, salt: string, expected: Partial<Receipt>, askedAt: number): Promise<void> {
    const { key, receipt, requireSigned } = readJws(jws);
    const saved = this.#proven.get(key) ?? mismatch("the receipt's key is not one that verified evidence states");
    await requireSigned();
    const [wrong] = Object.entries(expected).find(([name, value]) => receipt[name as keyof Receipt] !== value) ?? [];
    if (wrong) mismatch(`the receipt's ${wrong} does not fit what was sent and read`);
    const time = Date.parse(receipt.time);
    if (time < askedAt - MAX_CLOCK_ERROR_MS || time > Date.now() + MAX_CLOCK_ERROR_MS)
      mismatch(`the receipt is dated ${receipt.time}, so the gate's clock and this one are over an hour apart`);
    await this.#onReceipt({ ...structuredClone(saved), format: SAVED_RECEIPT, jws, salt }, receipt);
  }
}
