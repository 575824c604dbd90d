/** The steps that give a caller who asks a receipt for the upstream's reply. */
import { createHash, type Hash, randomUUID } from 'node:crypto';
import { CompactSign } from 'jose/jws/compact/sign';
import { expose } from '../../../access/cors.ts';
import type { HeaderList, ReplyEditor } from '../../../http/accept/exchange.ts';
import { isUpgrade } from '../../../http/accept/http1.ts';
import { removeHeader, valueIn } from '../../../http/forward/headers.ts';
import { bytesOf, type Piece, textOf } from '../../../http/queued.ts';
import {
  disguise,
  JWS_HEADER,
  MAX_HEADED_BYTES,
  RECEIPT_HEADER,
  RECEIPT_VERSION,
  type Receipt,
  SALT_BYTES,
} from '../../../protocol/receipts.ts';
import { endsWhole, FinalEvent, formatOf, hasError, type StreamFormat } from '../../../protocol/streams.ts';
import { EHBP_KEY_HEADER } from '../../../tinfoil/names.ts';
import { fromHex } from '../../../util/bytes.ts';
import { messageOf } from '../../../util/errors.ts';
import type { ReceiptKey } from '../../core/receipt-key.ts';
import type { GateRequest } from '../request.ts';
import type { Step } from '../runner.ts';
import { stepInTurns } from './reading.ts';

const HASHED_AT_ONCE = 2 ** 18;
const BODYLESS = [204, 205, 304];

/** Hashes a reply as the client will read it, and adds the receipt. */
class Signing implements ReplyEditor {
  readonly #request: GateRequest;
  readonly #hashes: Pick<Receipt, 'salt_hash' | 'request_hash'>;
  readonly #hash: Hash;
  readonly #time = Date.now();
  /** The upstream never learns it, so nothing that it or a model writes can pass for the receipt. */
  readonly #tag = randomUUID();
  #format: StreamFormat | undefined;
  /** For a stream of events. */
  #final: FinalEvent | undefined;
  #sawError = false;
  /** For a reply that waits, and gets its receipt in a header. */
  #held: { headers: HeaderList; pieces: Uint8Array[] } | undefined;

  constructor(request: GateRequest, salted: Hash, requestHash: string) {
    this.#request = request;
    this.#hashes = { salt_hash: salted.copy().digest('hex'), request_hash: requestHash };
    this.#hash = salted;
  }

  head(status: number, headers: HeaderList): boolean {
    const isBodyless = this.#request.exchange.method === 'HEAD' || BODYLESS.includes(status);
    const length = isBodyless ? 0 : Number(valueIn(headers, 'content-length') ?? -1);
    this.#format = isBodyless ? undefined : formatOf(valueIn(headers, 'content-type') ?? '', length);
    if (this.#format) this.#final = new FinalEvent();
    else if (length >= 0 && length <= MAX_HEADED_BYTES) {
      this.#held = { headers, pieces: [] };
      return true;
    }
    removeHeader(headers, 'content-length');
    headers.push(RECEIPT_HEADER, this.#tag);
    return false;
  }

  chunk(piece: Piece): Piece {
    if (typeof piece === 'string') this.#hash.update(piece, 'latin1');
    else this.#hash.update(piece);
    if (this.#final) {
      const passed = this.#final.pass(textOf(piece));
      // What counts a stream finds its errors too.
      if (!this.#request.prepared?.counter) this.#sawError ||= hasError(passed);
      return passed;
    }
    if (!this.#held) return piece;
    // A copy, since a slice would keep a whole socket read in memory.
    this.#held.pieces.push(new Uint8Array(bytesOf(piece)));
    return '';
  }

  async end(isCut: boolean): Promise<Piece> {
    const last = this.#final?.waiting ?? '';
    const isWhole = !this.#final || (endsWhole(last) && !this.#sawError && !this.#request.prepared?.call.sawError);
    const jws = await this.#sign(isWhole && !isCut);
    if (!this.#held) return disguise(`${this.#tag} ${jws}\n`, this.#format) + last;
    this.#held.headers.push(RECEIPT_HEADER, jws);
    return Buffer.concat(this.#held.pieces);
  }

  failed(error: unknown): void {
    const { exchange, context } = this.#request;
    context.log.error({ request_id: exchange.id, error: messageOf(error) }, 'a receipt could not be made');
    exchange.refuse('internal_error');
  }

  async #sign(complete: boolean): Promise<string> {
    const { exchange, context, caller, path, prepared } = this.#request;
    const record = await prepared?.call.close();
    if (prepared?.counter && !record) throw new Error('the request has no usage record');
    const receipt: Receipt = {
      version: RECEIPT_VERSION,
      id: exchange.id,
      time: new Date(this.#time).toISOString(),
      key_id: caller?.id ?? null,
      customer: caller?.customer ?? null,
      model: null,
      status: exchange.status,
      ...{ input_tokens: 0, output_tokens: 0, cached_tokens: 0, estimated: false },
      ...record,
      method: exchange.method,
      path,
      complete,
      config_digest: context.state.configDigest as string,
      ...this.#hashes,
      reply_hash: this.#hash.digest('hex'),
    };
    const { id: kid, jwk } = context.state.receiptKey as ReceiptKey;
    return new CompactSign(Buffer.from(JSON.stringify(receipt))).setProtectedHeader({ ...JWS_HEADER, kid }).sign(jwk);
  }
}

function objectionToAsk({ exchange, context }: GateRequest, salt: Uint8Array | undefined): string | undefined {
  if (!context.state.receiptKey) return 'This gate signs no receipts. The operator can set receipts: true.';
  if (salt?.length !== SALT_BYTES) return `The header ${RECEIPT_HEADER} must hold ${SALT_BYTES} random bytes, in hex.`;
  if (isUpgrade(exchange)) return 'A WebSocket gets no receipt. Use HTTP requests.';
  // A relay could add or read the salt, and then test guesses at the text.
  if (exchange.headers[EHBP_KEY_HEADER] !== undefined) return 'EHBP leaves headers in clear, so it gets no receipt.';
  return undefined;
}

export const readAsk: Step = (request) => {
  const asked = request.exchange.headers[RECEIPT_HEADER];
  if (asked === undefined) return;
  const salt = fromHex(String(asked));
  const message = objectionToAsk(request, salt);
  if (message) return request.exchange.refuse('bad_request', { message });
  request.salt = salt;
};

const hashRequest: Step = stepInTurns(function* (request) {
  const salted = createHash('sha256').update(request.salt as Uint8Array);
  const hash = salted.copy();
  for (const piece of request.body) {
    for (let at = 0; at < piece.length; at += HASHED_AT_ONCE) {
      hash.update(piece.subarray(at, at + HASHED_AT_ONCE));
      yield;
    }
  }
  expose(request.exchange, RECEIPT_HEADER);
  request.exchange.editor = new Signing(request, salted, hash.digest('hex'));
});

/** It comes before any step that edits the body. */
export const beginReceipt: Step = (request, resume) => request.salt && hashRequest(request, resume);
