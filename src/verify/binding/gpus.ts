/**
 * Ties GPUs to a document. A GPU's report names no VM, so the tie is the word of the measured gate: it collected the
 * reports itself, and put their digest in `data`.
 */

import { concat, equalBytes, toHex, utf8 } from '../../util/bytes.ts';
import { quoted } from '../../util/text.ts';
import { Checklist } from '../checklist.ts';
import { sha256Hex } from '../core/crypto.ts';
import { isZero } from '../core/cursor.ts';
import { fail, malformed, mismatch } from '../core/fail.ts';
import { asCount, asHex, asObject, asTime } from '../core/json.ts';
import { formatTime, requireCurrent } from '../core/time.ts';
import type { Evidence, GpuVerdict, Proven, ProvenDevices, VerifyContext } from '../evidence.ts';
import { mergeSupplies } from '../input/supplies.ts';
import type { BoundGpus, CarriedGpus, DeviceBytes, Input } from '../input/types.ts';
import { GPU_MODES } from '../platforms.ts';
import type { GpuMode } from '../types.ts';

/** A document's `data.gpus`. */
export interface GpuStatement {
  digest: string;
  count: number;
  switches: number;
  /** An RFC 3339 time. */
  collected_at: string;
  mode: GpuMode;
}

/**
 * The key of an internal option that holds `GpuVerdicts`. The verifier adds each pass to them, and looks there when a
 * document has no `gpu_evidence`.
 */
export const GPU_VERDICTS: unique symbol = Symbol('GPU verdicts');

export function gpuDigest(devices: DeviceBytes[]): Promise<string> {
  const sized = (bytes: Uint8Array): Uint8Array[] => [
    Uint8Array.from([24, 16, 8, 0], (shift) => bytes.length >>> shift),
    bytes,
  ];
  const parts = devices.flatMap(({ report, chain }) => [...sized(report), ...sized(chain)]);
  return sha256Hex(concat(utf8('teegate gpus v1\0'), ...parts));
}

function readStatement(value: unknown): GpuStatement {
  const { digest, count, switches, collected_at: time, mode } = asObject(value, 'data.gpus');
  return {
    digest: toHex(asHex(digest, 'data.gpus.digest', 32)),
    count: asCount(count, 'data.gpus.count'),
    switches: asCount(switches, 'data.gpus.switches'),
    collected_at: formatTime(asTime(time, 'data.gpus.collected_at')),
    mode: GPU_MODES.find((known) => known === mode) ?? malformed(`data.gpus.mode is ${quoted(mode)}`),
  };
}

/** Adds the devices' checks to the context's. Resolves to what they proved only if all passed. */
async function verifyDevices(
  evidence: Evidence,
  context: VerifyContext,
): Promise<(Pick<GpuVerdict, 'devices' | 'checks' | 'simulated'> & { nonce: Uint8Array }) | undefined> {
  const list = new Checklist();
  const proven = await evidence.verify({ ...context, list }).catch((error: unknown) => list.record('format', error));
  context.list.include(list);
  if (!proven?.devices || list.verdict()) return undefined;
  const simulated = proven.chains.some((chain) => chain.simulated);
  return { devices: proven.devices, checks: list.checks, simulated, nonce: proven.reportData };
}

async function verifyAnew(bound: BoundGpus, digest: string, context: VerifyContext): Promise<GpuVerdict> {
  if ((await gpuDigest(bound.devices)) !== digest) mismatch('gpu_evidence is not what the gate collected');
  const found = await verifyDevices(bound.evidence, { ...context, ...mergeSupplies(context, bound.stapled) });
  if (!found) {
    // A relay must not be able to go back to an earlier pass by leaving the evidence out.
    context.gpuVerdicts?.delete(digest);
    return context.list.stop();
  }
  const { devices, checks, simulated } = found;
  const verdict = { devices, checks, simulated, notBefore: context.at, notAfter: devices.until };
  context.gpuVerdicts?.set(digest, structuredClone(verdict));
  return verdict;
}

function recall(digest: string, { gpuVerdicts, list, at }: VerifyContext): GpuVerdict {
  const verdict = structuredClone(gpuVerdicts?.get(digest));
  if (!verdict) mismatch('the gate attested GPUs, but the document has no gpu_evidence');
  requireCurrent(verdict, at, 'the earlier verdict on the GPUs');
  list.checks.push(...verdict.checks);
  return verdict;
}

function requireAgreement(stated: GpuStatement, { gpus, switches }: ProvenDevices): string {
  const { count, mode } = stated;
  const claim = `${count} GPUs and ${stated.switches} switches`;
  if (gpus.length !== count || switches.length !== stated.switches || count === 0) {
    mismatch(`the gate states ${claim}, but the reports are of ${gpus.length} and ${switches.length}`);
  }
  // An early Blackwell driver does not say whether NVLink is in use, but Protected PCIe is always stated.
  const other = gpus.find((gpu) => (gpu.mode ? gpu.mode !== mode : mode === 'ppcie'));
  if (other) mismatch(`the gate states the mode ${mode}, but a report has ${other.mode ?? 'none'}`);
  if (mode === 'ppcie' && switches.length === 0) {
    fail('policy-violation', 'the GPUs are in Protected PCIe mode, but their switches are not attested');
  }
  return `${claim} in ${mode} mode, collected at ${stated.collected_at}`;
}

/** For input whose `data` has been proven. Resolves to a verdict only if it has GPUs and they pass every check. */
export async function checkBoundGpus({ data, gpus }: Input, context: VerifyContext): Promise<GpuVerdict | undefined> {
  const value = data?.value.gpus;
  if (value === undefined && !gpus) return undefined;
  let verdict: GpuVerdict | undefined;
  const passed = await context.list.check('gpu-binding', async () => {
    if (value === undefined) mismatch('the document has gpu_evidence, but its data does not bind any');
    const stated = readStatement(value);
    verdict = gpus ? await verifyAnew(gpus, stated.digest, context) : recall(stated.digest, context);
    return requireAgreement(stated, verdict.devices);
  });
  return passed ? verdict : undefined;
}

/** For the GPUs beside another service's quote, which share a nonce with it. Resolves only if they pass every check. */
export async function checkCarriedGpus(
  { evidence, nonce }: CarriedGpus,
  { reportData }: Proven,
  context: VerifyContext,
): Promise<Pick<GpuVerdict, 'devices' | 'simulated'> | undefined> {
  const halves = [reportData.subarray(0, 32), reportData.subarray(32)].filter((half) => !isZero(half));
  let verdict: Pick<GpuVerdict, 'devices' | 'simulated'> | undefined;
  await context.list.check('gpu-quote', async () => {
    const found = (await verifyDevices(await evidence(), context)) ?? context.list.stop();
    if (!(nonce ? [nonce] : halves).some((expected) => equalBytes(expected, found.nonce))) {
      mismatch(`the GPUs signed the nonce ${toHex(found.nonce)}, which the quote does not bind`);
    }
    verdict = found;
    return 'the GPUs signed a nonce that the quote binds, which does not show that they are in that machine';
  });
  return verdict;
}
