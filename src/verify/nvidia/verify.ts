/** NVIDIA's GPUs and switches. One bad device fails the whole list. */
import { equalBytes, toHex } from '../../util/bytes.ts';
import type { Checklist } from '../checklist.ts';
import { isPadding, trimZeros } from '../core/cursor.ts';
import { malformed, mismatch, violation } from '../core/fail.ts';
import { formatTime } from '../core/time.ts';
import { VerificationError } from '../errors.ts';
import type { Evidence, EvidenceFields, Proven, ProvenDevices, VerifyContext } from '../evidence.ts';
import { within } from '../faults.ts';
import type { DeviceBytes } from '../input/types.ts';
import { checkDebug } from '../policy/defaults.ts';
import { readBundles } from '../x509/bundle.ts';
import { type Chain, describeChain, requireChainCurrent } from '../x509/chain.ts';
import { appraisalOf, questionsOf, requireAllGood, requireRims } from './appraise.ts';
import { type Item, identify, isDebug, type NvidiaDevice, requireFirmwareId } from './device.ts';
import { readItems } from './list.ts';
import { bytesOf, parseLeadingReport, parseReport, statedMode, versionsOf } from './report.ts';
import { requireBoard } from './topology.ts';

const isGpu = ({ report }: Pick<Item, 'report'>): boolean => bytesOf(report, 'driverVersion') !== undefined;
const distinct = (texts: string[]): string => [...new Set(texts)].join('; ');

/**
 * Runs a check for every device, and resolves to the results if it passed for all. A fault that several share is
 * reported once, with their numbers. They take turns, so that the certificates they share are checked once.
 */
async function checkEach<D, T>(
  list: Checklist,
  name: string,
  devices: D[],
  run: (device: D) => T | Promise<T>,
): Promise<T[] | undefined> {
  const results: T[] = [];
  const faults = new Map<string, { error: VerificationError; numbers: number[] }>();
  for (const [at, device] of devices.entries()) {
    try {
      results.push(await run(device));
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      faults.set(error.message, { error, numbers: [...(faults.get(error.message)?.numbers ?? []), at + 1] });
    }
  }
  for (const { error, numbers } of faults.values()) list.record(name, within(`device ${numbers.join(', ')}`, error));
  return faults.size === 0 ? results : undefined;
}

function requireOneNonce(items: Item[], nonce: Uint8Array): string {
  for (const [at, { report, nonces }] of items.entries()) {
    const other = [nonce, ...nonces].find((expected) => !equalBytes(expected, report.nonce));
    if (other) mismatch(`device ${at + 1} signed the nonce ${toHex(report.nonce)}, not ${toHex(other)}`);
  }
  return `every report carries ${toHex(nonce)}`;
}

/** A device's boot ROM keeps its key and serial, whereas its leaf changes with the firmware. */
function requireDistinct(devices: NvidiaDevice[]): string {
  const serials = devices.map(({ claims }) => claims.serial);
  const again = serials.findIndex((serial, at) => serials.indexOf(serial) < at);
  if (again >= 0) violation(`device ${again + 1} is listed more than once (serial ${serials[again]})`);
  return `${devices.length} in all`;
}

async function checkTopology(devices: NvidiaDevice[], list: Checklist): Promise<void> {
  const [gpus, switches] = [devices.filter(isGpu), devices.filter((device) => !isGpu(device))];
  const modes = [...new Set(gpus.map(({ claims }) => claims.mode ?? 'unstated'))];
  if (modes.length > 1) list.fail('gpu-topology', 'policy-violation', `the GPUs' modes differ: ${modes.join(', ')}`);
  else if (gpus.length === 0) list.skip('gpu-topology', 'the list has switches without their GPUs');
  else if (switches.length > 0) await list.check('gpu-topology', () => requireBoard(gpus, switches));
  else if (modes[0] === 'ppcie') {
    list.skip('gpu-topology', 'the list lacks the switches of these GPUs, whose links are not encrypted');
  }
}

/** Resolves to the chains of the RIMs, and the times at which the OCSP answers end. */
async function checkCollateral(
  devices: NvidiaDevice[],
  context: VerifyContext,
): Promise<{ chains: Chain[]; ends: number[] }> {
  const { list, skip } = context;
  const appraisal = appraisalOf(context);
  const ends: number[] = [];
  if (skip.includes('revocation')) list.skip('gpu-revocation', 'skipped on request');
  else {
    // NVIDIA does not answer for a leaf, which the device issues itself.
    const ask = ({ chain }: NvidiaDevice): Promise<number> => requireAllGood(questionsOf(chain, 1), appraisal);
    ends.push(...((await checkEach(list, 'gpu-revocation', devices, ask)) ?? []));
    if (ends.length > 0) list.pass('gpu-revocation', `the OCSP answers hold until ${formatTime(Math.min(...ends))}`);
  }
  if (skip.includes('rim')) {
    list.skip('gpu-rim', 'skipped on request, so the firmware and driver could be anything');
    return { chains: [], ends };
  }
  const rims = (await checkEach(list, 'gpu-rim', devices, (device) => requireRims(device, appraisal)))?.flat() ?? [];
  if (rims.length > 0) list.pass('gpu-rim', distinct(devices.flatMap((device) => device.rims.map(({ id }) => id))));
  return { chains: rims.map(({ chain }) => chain), ends: [...ends, ...rims.map(({ until }) => until)] };
}

async function verifyDevices(items: Item[], nonce: Uint8Array, context: VerifyContext): Promise<Proven> {
  const { list, at } = context;
  const check = async (name: string, run: (device: NvidiaDevice) => unknown, detail: string): Promise<void> => {
    if (await checkEach(list, name, devices, run)) list.pass(name, detail);
  };
  // The reports' signatures are most of the work, so they are checked side by side.
  const identified = items.map((item) => identify(item, context));
  await Promise.allSettled(identified);
  const devices = (await checkEach(list, 'gpu-signature', identified, (device) => device)) ?? list.stop();
  list.pass('gpu-signature', distinct(devices.map(({ chain }) => describeChain(chain))));
  await check('gpu-dates', ({ chain }) => requireChainCurrent(chain, at), 'every certificate is in date');
  if (devices.some(({ report }) => bytesOf(report, 'fwid'))) {
    await check('gpu-firmware-id', requireFirmwareId, 'as in the certificates');
  }
  await list.check('gpu-nonce', () => requireOneNonce(items, nonce));
  await list.check('gpu-identity', () => requireDistinct(devices));
  const flags = devices.map(isDebug);
  if (flags.some((flag) => flag !== undefined)) checkDebug(flags.includes(true), context, 'gpu-debug');
  await checkTopology(devices, list);
  const collateral = await checkCollateral(devices, context);

  const chains = [...devices.map(({ chain }) => chain), ...collateral.chains];
  const proven: ProvenDevices = {
    gpus: devices.filter(isGpu).map(({ claims }) => claims),
    switches: devices.filter((device) => !isGpu(device)).map(({ claims }) => claims),
    until: Math.min(...collateral.ends, ...chains.flatMap(({ members }) => members.map(({ notAfter }) => notAfter))),
  };
  const fields = { nonce: toHex(nonce) };
  return {
    claims: {
      launch_digest: '',
      report_data: fields.nonce,
      signed_data: toHex(trimZeros(nonce)),
      init_data: '',
      tcb: { type: 'Nvidia' },
      platform_data: fields,
    },
    fields,
    measured: [],
    chains,
    reportData: nonce,
    bindsInitData: () => false,
    devices: proven,
  };
}

function inspectItem({ report }: Item): EvidenceFields {
  const { nonce, measurements, fields } = report;
  return {
    ...versionsOf(report),
    mode: statedMode(report),
    nonce: toHex(nonce),
    measurements: Object.fromEntries([...measurements].map(([index, value]) => [index, toHex(value)])),
    opaque: Object.fromEntries([...fields].map(([id, { value }]) => [id, toHex(value)])),
  };
}

function evidenceOf(items: Item[]): Evidence {
  const { nonce } = items[0]?.report ?? malformed('the list of devices is empty');
  return {
    platform: items.some(isGpu) ? 'nvidia-gpu' : 'nvidia-switch',
    devices: items,
    inspect: () => ({ nonce: toHex(nonce), gpus: items.map(inspectItem) }),
    verify: (context) => verifyDevices(items, nonce, context),
  };
}

/** Its chain must be among the caller's certificates. */
export function bareEvidence(bytes: Uint8Array): Evidence {
  const [report, rest] = parseLeadingReport(bytes);
  return { ...evidenceOf([{ report, nonces: [] }]), trailing: !isPadding(rest) };
}

export function listEvidence(json: unknown): Evidence {
  return evidenceOf(readItems(json));
}

export function boundEvidence(devices: DeviceBytes[]): Evidence {
  const read = ({ report, chain }: DeviceBytes): Item => ({
    report: parseReport(report),
    certificates: readBundles([chain]).certificates,
    nonces: [],
  });
  return evidenceOf(devices.map(read));
}
