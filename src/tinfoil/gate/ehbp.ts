/** The Encrypted HTTP Body Protocol: bodies sealed to the attested HPKE key, for Tinfoil's clients. */

import { createCipheriv, randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import {
  computeNonce,
  deriveResponseKeys,
  EXPORT_LABEL,
  EXPORT_LENGTH,
  HPKE_REQUEST_INFO,
  PROTOCOL,
  RESPONSE_NONCE_LENGTH,
} from 'ehbp';
import type { RecipientContext } from 'hpke';
import type { HpkeKeys } from '../../gate/core/state.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { type Body, type Opened, type Sealer, streamOf } from '../../http/forward/body.ts';
import { createSuite } from '../../sealed/suite.ts';
import { fromHex, totalLength, utf8 } from '../../util/bytes.ts';
import { EHBP_KEY_HEADER } from '../names.ts';
import { keyGiver, openFrame } from './cipher.ts';
import { FrameTooLarge, frames, LENGTH_BYTES, MAX_FRAME_BYTES, TooMuchHeld } from './frames.ts';

/** A body of one frame this small goes to the upstream in one write. */
const SMALL_BYTES = 2 ** 16;

const suite = createSuite(keyGiver);

class Undecryptable extends Error {}

async function createSealer(context: RecipientContext, encapsulated: Uint8Array): Promise<Sealer> {
  const nonce = randomBytes(RESPONSE_NONCE_LENGTH);
  const keys = await deriveResponseKeys(await context.Export(utf8(EXPORT_LABEL), EXPORT_LENGTH), encapsulated, nonce);
  let sequence = 0;
  return {
    headers: [PROTOCOL.RESPONSE_NONCE_HEADER.toLowerCase(), nonce.toString('hex')],
    isUnused: () => sequence === 0,
    seal(chunk) {
      const cipher = createCipheriv('aes-256-gcm', keys.keyBytes, computeNonce(keys.nonceBase, sequence++));
      const frame = Buffer.concat([
        Buffer.alloc(LENGTH_BYTES),
        cipher.update(chunk),
        cipher.final(),
        cipher.getAuthTag(),
      ]);
      frame.writeUInt32BE(frame.length - LENGTH_BYTES);
      return frame;
    },
  };
}

function refuse(exchange: Exchange, error: unknown): void {
  if (error instanceof FrameTooLarge) {
    exchange.refuse('body_too_large', { message: `An encrypted frame is over the limit of ${MAX_FRAME_BYTES} bytes.` });
  } else if (error instanceof TooMuchHeld) exchange.refuse('unavailable');
  else if (error instanceof Undecryptable && exchange.status === 0) {
    // The protocol's way to tell a client to attest again: the gate may have restarted with a new key.
    const problem = { type: PROTOCOL.KEY_CONFIG_PROBLEM_TYPE, title: "The body is not encrypted to this gate's key." };
    exchange.reply(422, ['content-type', PROTOCOL.PROBLEM_JSON_MEDIA_TYPE], JSON.stringify(problem), 'bad_request');
  } else exchange.refuse('bad_request', { message: 'The encrypted body is malformed.' });
}

/** Opens the first frame before the upstream is troubled. Resolves to nothing if the request is refused or over. */
export async function openEncrypted(
  exchange: Exchange,
  body: Body,
  { privateKey, publicKey }: HpkeKeys,
): Promise<Opened | undefined> {
  // The body of a request that is over never ends, and would count as held for ever.
  if (!exchange.awaitsReply) return undefined;
  // Section 5.2: with no body there is nothing to prove who made the key, so the reply is not sealed to it.
  if (!body) return { body };
  const source = body instanceof Readable ? body : undefined;
  const sealed = frames(body, exchange.callerId ?? exchange.connection.addressGroup);
  const drop = (): void => {
    source?.destroy();
    sealed.return(undefined).catch(() => {});
  };
  exchange.producer = { closed: drop };
  try {
    const encapsulated = fromHex(String(exchange.headers[EHBP_KEY_HEADER]));
    if (encapsulated?.length !== 32) throw new SyntaxError('no encapsulated key');
    const pair = {
      privateKey: await suite.DeserializePrivateKey(privateKey, true),
      publicKey: await suite.DeserializePublicKey(publicKey),
    };
    const { value: frame } = await sealed.next();
    if (!frame) throw new SyntaxError('no frame');
    // Section 5.4.4: a failure to decapsulate must look like a failure to open.
    const undecryptable = (): Promise<never> => Promise.reject(new Undecryptable());
    const info = utf8(HPKE_REQUEST_INFO);
    const context = await suite.SetupRecipient(pair, encapsulated, { info }).catch(undecryptable);
    const frameBytes = totalLength(frame);
    const first = await openFrame(context, frame).catch(undecryptable);
    const sealer = await createSealer(context, encapsulated);
    // The usual body is a single frame, and the upstream can then be told its length.
    const single = LENGTH_BYTES + frameBytes === Number(exchange.headers['content-length']);
    const size = totalLength(first);
    if (single && size <= SMALL_BYTES) {
      drop();
      return { body: first, sealer };
    }

    // The next frame is asked for only once the upstream has taken nearly all of this one.
    const stream: Readable = streamOf(first, async () => {
      try {
        const { value } = await sealed.next();
        return value && (await openFrame(context, value));
      } catch (error) {
        if (!stream.destroyed) refuse(exchange, error);
        stream.destroy();
        return [];
      }
    });
    return { body: stream.on('close', drop), length: single ? String(size) : undefined, sealer };
  } catch (error) {
    refuse(exchange, error);
    return undefined;
  }
}
