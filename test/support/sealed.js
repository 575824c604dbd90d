/** A relay that ends a browser's TLS, and a sender of sealed requests that shares none of teegate's code. */
import { createServer } from 'node:https';
import { KEM_DHKEM_X25519_HKDF_SHA256 } from '@panva/hpke-noble';
import { BHttpDecoder, encodeVli } from 'bhttp-ts';
import { AEAD_AES_256_GCM, CipherSuite, KDF_HKDF_SHA256 } from 'hpke';
import { ChunkedOHTTPClient, frameChunk, KeyConfig, parseFramedChunk } from 'ohttp-ts';
import { begin, send } from './gate.js';
import { ca } from './impostors.js';
import { listen } from './servers.js';

export const GATEWAY = '/.well-known/teegate-sealed';
export const SEALED_TYPE = { 'content-type': 'message/ohttp-chunked-req' };

/**
 * Passes all but the path `relay.hidden` to `relay.gate`.
 * `relay.meddle({ res, ask, pass })` takes over each POST: `ask()` sends it on,
 * and `pass(reply)` sends the gate's reply back. `relay.seen()` is all that the relay could read, in both directions.
 */
export async function openRelay(gate, meddle) {
  const seen = [];
  const relay = { gate, meddle, posts: [], seen: () => seen.join('\n') };
  const server = createServer(ca.issue('relay'), async (req, res) => {
    const body = Buffer.concat(await req.toArray());
    seen.push(req.method, req.url, ...req.rawHeaders, body.toString('latin1'));
    function ask() {
      const { upload, response, cancel } = begin(relay.gate.port, req.url, {
        method: req.method,
        headers: req.headers,
      });
      res.on('close', cancel);
      upload.end(body);
      return response;
    }
    function pass({ status, headers, stream }) {
      seen.push(JSON.stringify(headers));
      stream.on('data', (chunk) => seen.push(chunk.toString('latin1'))).pipe(res.writeHead(status, headers));
      stream.on('error', () => res.destroy());
    }
    if (req.method === 'POST') relay.posts.push(body);
    if (req.url.split('?')[0] === relay.hidden) res.writeHead(404).end();
    else if (req.method === 'POST' && relay.meddle) await relay.meddle({ res, ask, pass });
    // A client that leaves cancels the question.
    else await ask().then(pass, () => res.destroy());
  });
  return Object.assign(relay, { url: `https://127.0.0.1:${await listen(server)}` });
}

/** A `meddle` that passes on the first piece of a reply, and then ends it cleanly. */
export async function cutAfterFirstPiece({ res, ask }) {
  const { status, headers, stream } = await ask();
  stream.once('data', (piece) => res.writeHead(status, headers).end(piece));
}

export async function ohttpClient(port) {
  const suite = new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, AEAD_AES_256_GCM);
  return new ChunkedOHTTPClient(suite, KeyConfig.parse((await send(port, '/.well-known/hpke-keys')).bytes));
}

export const sized = (text) => Buffer.concat([encodeVli(text.length), Buffer.from(text, 'latin1')]);

/** The head of an indeterminate-length request, with nothing checked. A header that is `undefined` is left out. */
export function headOf({ method = 'POST', scheme = 'https', path = '/', headers } = {}) {
  const fields = Object.entries({ date: new Date().toUTCString(), ...headers }).filter(([, value]) => value);
  return Buffer.concat([Buffer.of(2), ...[method, scheme, 'gate.example', path, ...fields.flat(), ''].map(sized)]);
}

export const END = Buffer.of(0, 0);

/** Seals each of `chunks`, and then an empty final one. */
export async function sealChunks(client, chunks) {
  const context = await client.createRequestContext();
  const parts = [context.header];
  for (const chunk of chunks) parts.push(frameChunk(await context.sealChunk(chunk), false));
  parts.push(frameChunk(await context.sealFinalChunk(new Uint8Array()), true));

  async function open(bytes) {
    const opener = await context.createResponseContext(bytes.subarray(0, 32));
    const plain = [];
    for (let rest = bytes.subarray(32), frame; !frame?.isFinal; rest = rest.subarray(frame.bytesConsumed)) {
      frame = parseFramedChunk(rest, { endOfStream: true });
      plain.push(await opener[frame.isFinal ? 'openFinalChunk' : 'openChunk'](frame.ciphertext));
    }
    const reply = new BHttpDecoder().decodeResponse(Buffer.concat(plain));
    return { sealed: true, status: reply.status, headers: reply.headers, json: await reply.json() };
  }

  /** Resolves to the reply inside the seal, or else to the unsealed one. */
  async function post(port, body = Buffer.concat(parts), options = {}) {
    const outer = await send(port, GATEWAY, { body, headers: SEALED_TYPE, ...options });
    return outer.status === 200 ? open(outer.bytes) : { sealed: false, ...outer };
  }
  return { parts, open, post };
}
