/**
 * GQ256 (ISO/IEC 14888-2's GQ1, with OpenPubkey's parameters): a proof of knowing a token's RS256 signature that does
 * not reveal it, so that the published token cannot be used as a bearer credential.
 */
import { createHash, randomBytes } from 'node:crypto';
import { invert, pow } from '@noble/curves/abstract/modular.js';
import { bytesToNumberBE, numberToBytesBE } from '@noble/curves/utils.js';
import { sha256 } from '../encoding.ts';

/** With the exponent 65537, each round answers a 16-bit challenge; sixteen make 256 bits. */
const EXPONENT = 65537n;
const ROUNDS = 16;
const CHALLENGE_BYTES = 2;
const QUESTION_BYTES = ROUNDS * CHALLENGE_BYTES;
/** RFC 8017, section 9.2, note 1. */
const SHA256_DIGEST_INFO = Buffer.from('3031300d060960864801650304020105000420', 'hex');

/** The number that an RS256 signature of `identity` is the root of. */
function publicNumber(identity: string, size: number): bigint {
  const tail = Buffer.concat([Buffer.of(0), SHA256_DIGEST_INFO, sha256(identity)]);
  return bytesToNumberBE(Buffer.concat([Buffer.of(0, 1), Buffer.alloc(size - 2 - tail.length, 0xff), tail]));
}

function pack(numbers: bigint[], size: number): Buffer {
  return Buffer.concat(numbers.map((number) => numberToBytesBE(number, size)));
}

function question(commitments: Buffer, message: string): Buffer {
  return createHash('shake256', { outputLength: QUESTION_BYTES }).update(commitments).update(message).digest();
}

function challenge(asked: Buffer, round: number): bigint {
  return BigInt(asked.readUInt16BE(round * CHALLENGE_BYTES));
}

/** Turns the RS256 signature of some identity into a GQ signature of `message`. */
export function signGq(modulus: Buffer, rsaSignature: Uint8Array, message: string): Buffer {
  const n = bytesToNumberBE(modulus);
  // The 32 extra bytes leave no measurable bias.
  const random = (): bigint => (bytesToNumberBE(randomBytes(modulus.length + 32)) % (n - 1n)) + 1n;
  // The time that an inversion takes depends on its input, so the secret is blinded first.
  const blind = random();
  const secret = (invert((bytesToNumberBE(rsaSignature) * blind) % n, n) * blind) % n;
  const nonces = Array.from({ length: ROUNDS }, random);
  const commitments = nonces.map((nonce) => pow(nonce, EXPONENT, n));
  const asked = question(pack(commitments, modulus.length), message);
  const answers = nonces.map((nonce, round) => (nonce * pow(secret, challenge(asked, round), n)) % n);
  return Buffer.concat([asked, pack(answers, modulus.length)]);
}

/** Whether someone who knew the RS256 signature of `identity` signed one of `messages`. */
export function verifyGq(modulus: Buffer, signature: Buffer, identity: string, messages: string[]): boolean {
  const size = modulus.length;
  if (signature.length !== QUESTION_BYTES + ROUNDS * size) return false;
  const n = bytesToNumberBE(modulus);
  const asked = signature.subarray(0, QUESTION_BYTES);
  const answers = Array.from({ length: ROUNDS }, (_, round) =>
    bytesToNumberBE(signature.subarray(QUESTION_BYTES + round * size).subarray(0, size)),
  );
  // An answer of 0 or n gives the same commitment whatever the challenge, so anyone could forge it.
  if (answers.some((answer) => answer === 0n || answer >= n)) return false;
  const g = publicNumber(identity, size);
  const commitments = answers.map(
    (answer, round) => (pow(answer, EXPONENT, n) * pow(g, challenge(asked, round), n)) % n,
  );
  return messages.some((message) => question(pack(commitments, size), message).equals(asked));
}
