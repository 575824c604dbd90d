/** Receipts that a test makes itself, as docs/receipts.md says, so that it can make wrong ones. */
import { randomBytes, randomUUID } from 'node:crypto';
import { CompactSign } from 'jose';
import { newKeyPair } from '../../src/certs/key-pair.ts';
import { documentOf, sha } from './evidence.js';

export const HEADER = 'x-teegate-receipt';
const CONFIG = 'c0'.repeat(32);

export function newReceiptSigner() {
  const { privateKey } = newKeyPair('ed25519');
  const kid = Buffer.from(privateKey.export({ format: 'jwk' }).x, 'base64url').toString('hex');
  function sign(salt, request, reply, changes, header) {
    const hashOf = (body) => sha(256, Buffer.from(salt, 'hex'), body).toString('hex');
    const payload = {
      ...{ version: 1, id: randomUUID(), time: new Date().toISOString(), key_id: null, customer: null, model: 'tiny' },
      ...{ method: 'POST', path: '/v1/chat/completions', status: 200, complete: true, config_digest: CONFIG },
      ...{ input_tokens: 7, output_tokens: 9, cached_tokens: 0, estimated: false },
      ...{ salt_hash: hashOf(''), request_hash: hashOf(request), reply_hash: hashOf(reply) },
      ...changes,
    };
    return new CompactSign(Buffer.from(JSON.stringify(payload)))
      .setProtectedHeader({ alg: 'EdDSA', typ: 'teegate-receipt+json', kid, ...header })
      .sign(privateKey);
  }
  return { data: { receipt_key: kid, config_digest: CONFIG }, sign };
}

/** A saved receipt of a simulated machine, whose evidence was made at `time`. */
export async function savedReceiptOf(platform, time, changes) {
  const [signer, salt] = [newReceiptSigner(), randomBytes(32).toString('hex')];
  const evidence = JSON.stringify(documentOf(platform, { timestamp: time, ...signer.data }));
  const jws = await signer.sign(salt, 'asked', 'answered', { time, ...changes });
  return { format: 'teegate-receipt', version: 1, evidence, certs: [], intel: [], jws, salt };
}
