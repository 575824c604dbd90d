import { KEM_DHKEM_X25519_HKDF_SHA256 } from '@panva/hpke-noble';
import { BHttpResponseStreamEncoder, BHttpStreamDecoder } from 'bhttp-ts';
import fc from 'fast-check';
import { AEAD_AES_128_GCM, CipherSuite, KDF_HKDF_SHA256 } from 'hpke';
import { ChunkedOHTTPClient, ChunkedOHTTPServer, KeyConfig } from 'ohttp-ts';
import { expect, it, onTestFinished, vi } from 'vitest';
import {
  decodeMessage,
  openFrames,
  REPLY_PREFIX_BYTES,
  REQUEST_PREFIX_BYTES,
  sealFrames,
} from '../../src/sealed/chunks.ts';
import { createSuite } from '../../src/sealed/suite.ts';
import { seeded } from '../support/property.js';

const hex = (...lines) => Buffer.from(lines.join(''), 'hex');

async function collect(events, into = []) {
  for await (const event of events) into.push(event);
  return into;
}

it('opens the request, and writes the reply, of the example in draft-ietf-ohai-chunked-ohttp', async () => {
  const config = await KeyConfig.import(
    new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, AEAD_AES_128_GCM),
    1,
    hex('668eb21aace159803974a4c67f08b4152d29bed10735fd08f98ccdd6fe095708'),
    hex('1c190d72acdbe4dbc69e680503bb781a932c70a12c8f3754434c67d8640d8698'),
  );
  const request = hex(
    '01002000010001',
    '8811eb457e100811c40a0aa71340a1b81d804bb986f736f2f566a7199761a032',
    '1c2ad24942d4d692563012f2980c8fef437a336b9b2fc938ef77a5834f',
    '1d2e33d8fd25577afe31bd1c79d094f76b6250ae6549b473ecd950501311',
    '001c6c1395d0ef7c1022297966307b8a7f',
  );
  let context;
  const plaintext = openFrames([request], REQUEST_PREFIX_BYTES, async (prefix) => {
    context = await new ChunkedOHTTPServer([config]).createRequestContext(prefix);
    return context;
  });
  expect(Buffer.concat(await collect(plaintext))).toEqual(hex('00034745540568747470730b6578616d706c652e636f6d012f'));

  const random = vi.spyOn(crypto, 'getRandomValues').mockReturnValueOnce(hex('bcce7f4cb921309ba5d62edf1769ef09'));
  onTestFinished(() => random.mockRestore());
  const sealer = await context.createResponseContext();
  const frames = [];
  for (const piece of ['01', '40c8', '']) frames.push(...(await sealFrames(sealer, hex(piece), piece === '')));
  expect(frames.map((frame) => Buffer.from(frame).toString('hex'))).toEqual([
    '1179bf1cc87fa0e2c02de4546945aa3d1e48',
    '12b348b5bd4c594c16b6170b07b475845d1f32',
    '00ed9d8a796617a5b27265f4d73247f639',
  ]);
});

const suite = createSuite();
const config = await KeyConfig.generate(suite, 0);
const client = await new ChunkedOHTTPClient(suite, config).createRequestContext();
const server = await new ChunkedOHTTPServer([config]).createRequestContext(client.header);

/** A reply whose content is written in pieces of these sizes: its nonce, and then its frames. */
async function sealReply(sizes) {
  const [sealer, encoder] = [await server.createResponseContext(), new BHttpResponseStreamEncoder()];
  const pieces = sizes.map((size, at) => Buffer.alloc(size, `piece ${at}`));
  const writes = [encoder.encodePreamble(200, new Headers()), ...pieces.map((one) => encoder.encodeContentChunk(one))];
  const last = Buffer.concat([writes.pop(), encoder.encodeEnd()]);
  const parts = [sealer.responseNonce];
  for (const bytes of [...writes, last]) parts.push(...(await sealFrames(sealer, bytes, bytes === last)));
  return { parts, content: Buffer.concat(pieces) };
}

async function openReply(bytes, step) {
  const reads = Array.from({ length: Math.ceil(bytes.length / step) }, (_, at) =>
    bytes.subarray(at * step, (at + 1) * step),
  );
  const plaintext = openFrames(reads, REPLY_PREFIX_BYTES, (nonce) => client.createResponseContext(nonce));
  const events = [];
  const failed = await collect(decodeMessage(plaintext, new BHttpStreamDecoder()), events).then(
    () => false,
    () => true,
  );
  const content = Buffer.concat(events.flatMap(({ data }) => data ?? []));
  return { failed, ended: events.some(({ type }) => type === 'end'), content };
}

const sizes = fc.array(
  fc.oneof(fc.integer({ min: 1, max: 80 }), fc.integer({ min: 16_370, max: 16_390 }), fc.constant(40_000)),
  { maxLength: 4 },
);
const steps = fc.oneof(fc.integer({ min: 13, max: 70 }), fc.integer({ min: 70, max: 100_000 }));

it('gives back what was sealed, however it is written and read', async () => {
  await fc.assert(
    fc.asyncProperty(sizes, steps, async (written, step) => {
      const { parts, content } = await sealReply(written);
      const { failed, ended, content: read } = await openReply(Buffer.concat(parts), step);
      expect([failed, ended, read.equals(content)]).toEqual([false, true, true]);
    }),
    seeded(100),
  );
});

const EDITS = {
  cut: (parts, a) => [Buffer.concat(parts).subarray(0, a % Buffer.concat(parts).length)],
  cutBetween: (parts, a) => parts.slice(0, a % parts.length),
  drop: (parts, a) => parts.toSpliced(a % parts.length, 1),
  repeat: (parts, a, b) => parts.toSpliced(a % (parts.length + 1), 0, parts[b % parts.length]),
  swap: (parts, a, b) =>
    parts.with(a % parts.length, parts[b % parts.length]).with(b % parts.length, parts[a % parts.length]),
  flip(parts, a, b) {
    const part = Buffer.from(parts[a % parts.length]);
    part[(b >> 3) % part.length] ^= 1 << (b % 8);
    return parts.with(a % parts.length, part);
  },
  /** Gives an earlier frame the length 0 that marks the final one. */
  callFinal(parts, a) {
    const at = 1 + (a % (parts.length - 1));
    return [...parts.slice(0, at), Buffer.of(0), parts[at].subarray(1 << (parts[at][0] >> 6))];
  },
};

it.each(Object.keys(EDITS))(
  'never ends a message after the edit %s, and gives only a true start of it',
  async (edit) => {
    await fc.assert(
      fc.asyncProperty(sizes, steps, fc.nat(), fc.nat(), async (written, step, a, b) => {
        const { parts, content } = await sealReply(written);
        const bytes = Buffer.concat(EDITS[edit](parts, a, b));
        fc.pre(!bytes.equals(Buffer.concat(parts)));
        const { failed, ended, content: read } = await openReply(bytes, step);
        expect([failed, ended, read.equals(content.subarray(0, read.length))]).toEqual([true, false, true]);
      }),
      seeded(60),
    );
  },
);
