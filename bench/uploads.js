/** The ways in which a body can reach the gate. Each prepares a request, and gives a function that sends it. */
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { request } from 'node:https';
import { connect } from 'node:tls';
import { KEM_DHKEM_X25519_HKDF_SHA256 } from '@panva/hpke-noble';
import { BHttpDecoder, encodeVli } from 'bhttp-ts';
import { AEAD_AES_256_GCM, CipherSuite, KDF_HKDF_SHA256 } from 'hpke';
import { ChunkedOHTTPClient, frameChunk, KeyConfig, MediaType, parseFramedChunk } from 'ohttp-ts';
import { AUTHORIZATION, PATH } from './lab.js';

const suite = new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, AEAD_AES_256_GCM);
const TLS = { host: '127.0.0.1', rejectUnauthorized: false };
const headersOf = ({ type = 'application/json' }) => ({ authorization: AUTHORIZATION, 'content-type': type });
const sized = (bytes) => Buffer.concat([encodeVli(bytes.length), Buffer.from(bytes)]);

async function ask({ port }, path, headers, body) {
  const sent = request({ ...TLS, port, path, headers, method: body ? 'POST' : 'GET', agent: false }).end(body);
  const [reply] = await once(sent, 'response');
  return { status: reply.statusCode, bytes: Buffer.concat(await reply.toArray()) };
}

const keyConfigOf = async (gate) => KeyConfig.parse((await ask(gate, '/.well-known/hpke-keys')).bytes);

/** Puts each of `bytes` between `before` and `after`. */
function eachByte(bytes, before, after = []) {
  const unit = Buffer.of(...before, 0, ...after);
  const framed = Buffer.alloc(bytes.length * unit.length, unit);
  for (let at = 0; at < bytes.length; at++) framed[at * unit.length + before.length] = bytes[at];
  return framed;
}

/** Writes `bytes` as they are, and waits for the model's answer. */
async function raw({ port }, protocol, bytes) {
  const socket = connect({ ...TLS, port, ALPNProtocols: [protocol] });
  socket.setTimeout(20_000, () => socket.destroy()).write(bytes);
  for await (const chunk of socket) if (chunk.includes('completion_tokens')) return 200;
}

export const plain = (gate, body) => async () =>
  (await ask(gate, body.path ?? PATH, headersOf(body), body.bytes)).status;

export const http2 = (gate, body) => async () => {
  const session = connectHttp2(gate.url, { rejectUnauthorized: false, maxSessionMemory: 200 });
  const stream = session.request({ ':method': 'POST', ':path': PATH, ...headersOf(body) }).end(body.bytes);
  const [headers] = await once(stream, 'response');
  session.destroy();
  return headers[':status'];
};

export function oneByteChunks(gate, { bytes }) {
  const head = `POST ${PATH} HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${AUTHORIZATION}\r\nTransfer-Encoding: chunked`;
  const chunks = eachByte(bytes, Buffer.from('1\r\n'), Buffer.from('\r\n'));
  const all = Buffer.concat([Buffer.from(`${head}\r\n\r\n`), chunks, Buffer.from('0\r\n\r\n')]);
  return () => raw(gate, 'http/1.1', all);
}

/** The body must fit the stream's first window. */
export function oneByteFrames(gate, { bytes }) {
  const head = (size, type, flags, stream) => Buffer.of(0, size >> 8, size, type, flags, 0, 0, 0, stream);
  // RFC 7541, section 5: a literal, whose length has a prefix of seven bits.
  const literal = ({ length }) => (length < 127 ? [length] : [127, ((length - 127) & 127) | 128, (length - 127) >> 7]);
  const fields = { ':method': 'POST', ':scheme': 'https', ':path': PATH, ':authority': 'localhost', ...headersOf({}) };
  const block = Buffer.from(
    Object.entries(fields).flatMap((pair) => [0, ...pair.flatMap((text) => [...literal(text), ...Buffer.from(text)])]),
  );
  const preface = [Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), head(0, 4, 0, 0), head(0, 4, 1, 0)];
  const frames = [head(block.length, 1, 4, 1), block, eachByte(bytes, head(1, 0, 0, 1)), head(0, 0, 1, 1)];
  const all = Buffer.concat([...preface, ...frames]);
  return () => raw(gate, 'h2', all);
}

export async function sealed(gate, body, content = sized(body.bytes), chunkBytes = 2 ** 14) {
  const context = await new ChunkedOHTTPClient(suite, await keyConfigOf(gate)).createRequestContext();
  const fields = Object.entries({ date: new Date().toUTCString(), ...headersOf(body) }).flat();
  const head = ['POST', 'https', 'localhost', body.path ?? PATH, ...fields, ''].map(sized);
  const message = Buffer.concat([Buffer.of(2), ...head, content, Buffer.of(0, 0)]);
  const frames = [context.header];
  for (let at = 0; at < message.length; at += chunkBytes) {
    frames.push(frameChunk(await context.sealChunk(message.subarray(at, at + chunkBytes)), false));
  }
  const all = Buffer.concat([...frames, frameChunk(await context.sealFinalChunk(new Uint8Array()), true)]);
  return async () => {
    const { bytes } = await ask(
      gate,
      '/.well-known/teegate-sealed',
      { 'content-type': MediaType.CHUNKED_REQUEST },
      all,
    );
    const opener = await context.createResponseContext(bytes.subarray(0, 32));
    const parts = [];
    for (let rest = bytes.subarray(32), frame; !frame?.isFinal; rest = rest.subarray(frame.bytesConsumed)) {
      frame = parseFramedChunk(rest, { endOfStream: true });
      parts.push(await opener[frame.isFinal ? 'openFinalChunk' : 'openChunk'](frame.ciphertext));
    }
    return new BHttpDecoder().decodeResponse(Buffer.concat(parts)).status;
  };
}

export const sealedInSmallChunks = (gate, body) => sealed(gate, body, undefined, 1024);
export const sealedByteByByte = (gate, body) => sealed(gate, body, eachByte(body.bytes, [1]));

export async function ehbp(gate, body, frameBytes = 2 ** 25 - 16) {
  const key = await suite.DeserializePublicKey((await keyConfigOf(gate)).publicKey);
  const { encapsulatedSecret, ctx } = await suite.SetupSender(key, { info: Buffer.from('ehbp request') });
  const frames = [];
  for (let at = 0; at < body.bytes.length; at += frameBytes) {
    const frame = await ctx.Seal(body.bytes.subarray(at, at + frameBytes));
    frames.push(Buffer.from(frame.length.toString(16).padStart(8, '0'), 'hex'), frame);
  }
  const headers = { ...headersOf(body), 'ehbp-encapsulated-key': Buffer.from(encapsulatedSecret).toString('hex') };
  const all = Buffer.concat(frames);
  return async () => (await ask(gate, PATH, headers, all)).status;
}

export const ehbpInSmallFrames = (gate, body) => ehbp(gate, body, 16);
