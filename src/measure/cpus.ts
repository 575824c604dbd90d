/** A vCPU's signature: EAX of CPUID leaf 1, which QEMU puts in the state that SEV-SNP measures. */
import { didYouMean, quoted } from '../util/text.ts';
import { findName, refuse } from '../util/typed.ts';

/**
 * AMD's 64-bit models in QEMU's target/i386/cpu.c, as of May 2026, and how many versions each has.
 * A later version is not guessed, since QEMU has changed another CPU's model number in one.
 */
const MODELS: [name: string, signature: number, versions: number][] = [
  ['EPYC', 0x800f12, 5],
  ['EPYC-IBPB', 0x800f12, 0],
  ['EPYC-Rome', 0x830f10, 5],
  ['EPYC-Milan', 0xa00f11, 4],
  ['EPYC-Genoa', 0xa10f10, 3],
  ['EPYC-Turin', 0xb00f00, 2],
  ['Opteron_G1', 0xf61, 1],
  ['Opteron_G2', 0xf61, 1],
  ['Opteron_G3', 0x100f23, 1],
  ['Opteron_G4', 0x600f12, 1],
  ['Opteron_G5', 0x600f20, 1],
  ['phenom', 0x100f23, 1],
];

const SIGNATURES = new Map(
  MODELS.flatMap(([model, signature, versions]) =>
    Array.from(
      { length: versions + 1 },
      (_, version) => [version ? `${model}-v${version}` : model, signature] as const,
    ),
  ),
);

/** The family, model and stepping. AMD reserves the other bits. */
const SIGNATURE_BITS = 0x0fff0fffn;

function signatureOf(type: unknown): number {
  const names = [...SIGNATURES.keys()];
  const known = SIGNATURES.get(findName(type, names) ?? '');
  if (known) return known;
  const advice = "--vcpu-sig takes any CPU's signature";
  return refuse('the vCPU type', `unknown type ${quoted(type)} (${advice})${didYouMean(String(type), names)}`);
}

/** The signature that a model's name or a number gives, if there is either. */
export function readSignature(type: string | undefined, signature: number | bigint | undefined): number | undefined {
  if (signature === undefined) return type === undefined ? undefined : signatureOf(type);
  if (type !== undefined) refuse('the vCPU signature', "it takes the place of the vCPU's type; give only one of them");
  const bits = typeof signature === 'bigint' || Number.isSafeInteger(signature) ? BigInt(signature) : 0n;
  if (bits === 0n || (bits & SIGNATURE_BITS) !== bits) {
    refuse('the vCPU signature', 'expected EAX of CPUID leaf 1, such as 0xa10f11');
  }
  return Number(bits);
}
