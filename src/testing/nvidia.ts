/** Simulated NVIDIA GPUs and switches, with their RIMs and OCSP answers. */
import type { KeyObject } from 'node:crypto';
import { hash } from '../attest/formats/hash.ts';
import type { FieldValue } from '../attest/formats/layout.ts';
import { toBase64, utf8 } from '../util/bytes.ts';
import * as der from '../util/der.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { toPem } from '../util/pem.ts';
import { type GpuStatement, gpuDigest } from '../verify/binding/gpus.ts';
import type { DeviceBytes } from '../verify/input/types.ts';
import type { GpuMode } from '../verify/types.ts';
import {
  CERTIFICATE_OVERRIDES,
  type CertificateOverrides,
  constantDigest,
  ecKey,
  type Issued,
  issue,
  type KeyPair,
  merge,
  PKI_OPTIONS,
  type PkiOptions,
} from './authority.ts';
import { answerRequest, OCSP_OVERRIDES, type OcspOverrides, type Responder, responderFor } from './ocsp.ts';
import { RIM_OPTIONS, type RimOptions, writeRim } from './rim.ts';
import { type ReportContent, writeReport } from './spdm.ts';
import type { ExtensionFields } from './x509.ts';

const ROLES = ['root', 'identity', 'provisioner', 'rom', 'leaf', 'rimRoot', 'rimCa', 'rimSigner'] as const;
const RIMS = ['driver', 'vbios', 'switch'] as const;
type NvidiaRole = (typeof ROLES)[number];

interface SimulatedDeviceOptions extends Partial<Omit<ReportContent, 'newLayout'>> {
  certificates?: { rom?: CertificateOverrides; leaf?: CertificateOverrides };
  /** Signs reports in place of the leaf's key. */
  signedBy?: KeyObject;
}

/** Which GPUs and switches are simulated, and how they differ from sound ones. */
export interface GpuOptions extends PkiOptions {
  /** Defaults to `blackwell` in `nvlink` mode, and otherwise to `hopper`. */
  family?: 'hopper' | 'blackwell';
  /** Defaults to `single`. */
  mode?: GpuMode;
  /** How many GPUs. Defaults to 8 in `ppcie` mode, and otherwise to 1. */
  count?: number;
  /** Defaults to 4 in `ppcie` mode, and otherwise to 0. */
  switches?: number;
  driverVersion?: string;
  vbiosVersion?: string;
  /** Writes the GPUs' opaque data in the layout that starts with `NVDAOD`. */
  newLayout?: boolean;
  /** Sets the debug flag in a Blackwell's certificate. */
  debug?: boolean;
  /** Changes to single devices, by position from 0. The switches follow the GPUs. */
  devices?: Record<number, SimulatedDeviceOptions>;
  certificates?: { [Name in NvidiaRole]?: CertificateOverrides };
  /** By the certificate that the answer is about. */
  ocsp?: { [Name in NvidiaRole]?: OcspOverrides };
  rims?: { [Name in (typeof RIMS)[number]]?: RimOptions };
}

interface SimulatedDevice {
  kind: 'gpu' | 'switch';
  /** PEM, leaf first. */
  chain: Uint8Array;
  report(nonce?: FieldValue): Uint8Array;
}

/** Both in base64. */
type Listed = { evidence: string; certificate: string };

/** A machine's simulated GPUs and switches, from `simulateGpus`. */
export interface GpuSimulator {
  mode: GpuMode;
  /** The device root and the RIM root, as DER. */
  roots: Uint8Array[];
  /** The GPUs, then the switches. */
  devices: SimulatedDevice[];
  /** XML, by id. */
  rims: Record<string, string>;
  /** Every RIM and OCSP answer that the devices need, for `certs`. */
  collateral: Uint8Array[];
  /** A list that `verify` takes as JSON. */
  evidence(nonce?: FieldValue): Listed[];
  /** A document's `data.gpus` and `gpu_evidence`. */
  bind(nonce?: FieldValue): Promise<{ gpus: GpuStatement; gpu_evidence: { devices: Listed[]; collateral: string[] } }>;
  /** The answer to an OCSP request with a SHA-384 CertID, if it is about one of these certificates. */
  answer(request: Uint8Array): Uint8Array | undefined;
  /** The same keys with other options. */
  with(changes: GpuOptions): GpuSimulator;
}

const GPU_OPTIONS: OptionTable<GpuOptions> = {
  ...PKI_OPTIONS,
  ...tableOf(['family', 'mode', 'count', 'switches', 'driverVersion', 'vbiosVersion', 'devices']),
  ...tableOf(['newLayout', 'debug'], 'switch'),
  certificates: tableOf(ROLES, CERTIFICATE_OVERRIDES),
  ocsp: tableOf(ROLES, OCSP_OVERRIDES),
  rims: tableOf(RIMS, RIM_OPTIONS),
};

const DEVICE_OPTIONS: OptionTable<SimulatedDeviceOptions> = {
  ...tableOf(['measurements', 'fields', 'signedBy']),
  certificates: tableOf(['rom', 'leaf'], CERTIFICATE_OVERRIDES),
};

const FAMILIES = {
  hopper: { chip: 'GH100', vbios: '96.00.9F.00.01', driverRim: 'NV_GPU_DRIVER' },
  blackwell: { chip: 'GB100', vbios: '97.00.88.00.0F', driverRim: 'NV_GPU_CC_DRIVER' },
};
const MODES: GpuMode[] = ['single', 'nvlink', 'ppcie'];
const SWITCH_BIOS = '96.10.55.00.01';
const FWID = constantDigest('GPU firmware');

const range = (from: number, to: number): number[] => Array.from({ length: to - from }, (_, at) => from + at);
const measurement = (index: number): Buffer => constantDigest(`GPU measurement ${index}`);
const byIndex = <T>(indexes: number[], value: (index: number) => T): Record<number, T> =>
  Object.fromEntries(indexes.map((index) => [index, value(index)]));

/** Hopper and switches have TCG's composite device id, and Blackwell a DICE TcbInfo. */
function firmwareExtension(dice: boolean, debug = false): ExtensionFields {
  const pair = der.sequence(der.oid('2.16.840.1.101.3.4.2.2'), der.octets(FWID));
  if (!dice) return { oid: '2.23.133.5.4.1', value: der.sequence(der.integer(1), der.sequence(), pair) };
  const flags = der.element(0x87, Uint8Array.of(0, debug ? 0x90 : 0x80, 0, 0, 1));
  return { oid: '2.23.133.5.4.1.1', value: der.sequence(der.explicit(6, pair), flags) };
}

/**
 * Simulates NVIDIA GPUs and switches, with their RIMs and OCSP answers.
 *
 * @example
 * ```js
 * const gpus = await simulateGpus({ mode: 'ppcie' });
 * const list = Buffer.from(JSON.stringify(gpus.evidence(nonce)));
 * await verify(list, { reportData: nonce, certs: gpus.collateral, allowSimulated: true });
 * ```
 *
 * @param options Which devices there are, and what to change in their reports and collateral.
 * @throws {UsageError} If an option is unknown or has a bad value.
 * @throws {RangeError} If `family` or `mode` is unknown.
 */
export async function simulateGpus(options: GpuOptions = {}): Promise<GpuSimulator> {
  return build(new Map(), options);
}

function build(keys: Map<string, KeyPair>, options: GpuOptions): GpuSimulator {
  const { mode = 'single', family = mode === 'nvlink' ? 'blackwell' : 'hopper' } = checkOptions(options, GPU_OPTIONS);
  if (!MODES.includes(mode) || !Object.hasOwn(FAMILIES, family))
    throw new RangeError(`no ${family} has a ${mode} mode`);
  const { chip, vbios, driverRim } = FAMILIES[family];
  const { count = mode === 'ppcie' ? 8 : 1, switches = mode === 'ppcie' ? 4 : 0, newLayout } = options;
  const { driverVersion = '580.95.05', vbiosVersion = vbios } = options;
  const responders: Responder[] = [];

  function keyOf(name: string): KeyPair {
    const key = keys.get(name) ?? ecKey('P-384');
    keys.set(name, key);
    return key;
  }

  /** `owner` tells apart the keys of devices, whose certificates have the same names. */
  function certify(
    role: NvidiaRole,
    commonName: string,
    issuer?: Issued,
    owner = '',
    own: CertificateOverrides = {},
  ): Issued {
    const ca = role !== 'leaf' && role !== 'rimSigner';
    const extensions = role === 'leaf' ? [firmwareExtension(commonName.startsWith('GB'), options.debug)] : [];
    const serial = role === 'rom' ? BigInt(`0x41${idOf(owner).toString('hex')}`) : undefined;
    const template = { commonName, key: keyOf(role + owner), issuer, ca, serial, extensions };
    const subject = issue(options, template, merge(options.certificates?.[role] ?? {}, own));
    if (issuer && role !== 'leaf') {
      responders.push(responderFor(options, { subject, issuer, key: keyOf('responder') }, options.ocsp?.[role]));
    }
    return subject;
  }

  function idOf(owner: string): Buffer {
    return hash('sha256', keyOf(`rom${owner}`).publicKey.export({ type: 'spki', format: 'der' })).subarray(0, 8);
  }

  function gpuFields(): ReportContent['fields'] {
    const version = Buffer.from(vbiosVersion.replaceAll('.', ''), 'hex');
    const links = range(0, 18).map((link) => idOf(`switch ${link % 4}`).reverse());
    return {
      ...{ 3: driverVersion, 6: Buffer.concat([version.subarray(0, 4).reverse(), version.subarray(4)], 8) },
      ...{ 11: Buffer.of(0xaa), 15: '882', 17: '1010', 18: '0200', 20: FWID, 34: 1, 36: MODES.indexOf(mode) },
      ...(family === 'hopper' ? { 21: Buffer.of(mode === 'ppcie' ? 0xaa : 0x55) } : { 35: chip }),
      22: mode === 'ppcie' ? Buffer.concat(links) : null,
    };
  }

  function switchFields(owner: string): ReportContent['fields'] {
    return {
      6: SWITCH_BIOS,
      22: idOf(owner),
      26: Buffer.concat(
        range(0, 8).map((at) => idOf(`gpu ${at}`)),
        80,
      ),
    };
  }

  const root = certify('root', 'Device Identity CA');
  const identity = certify('identity', `${chip} Identity`, root);
  const provisioner = certify('provisioner', `${chip} Provisioner ICA`, identity);
  const devices = range(0, count + switches).map((at): SimulatedDevice => {
    const isGpu = at < count;
    const [owner, prefix] = isGpu ? [`gpu ${at}`, `${chip} A01 GSP`] : [`switch ${at - count}`, 'LS_10 A01 FSP'];
    const own = checkOptions(options.devices?.[at] ?? {}, DEVICE_OPTIONS);
    const rom = certify('rom', `${prefix} BROM`, provisioner, owner, own.certificates?.rom);
    const leaf = certify('leaf', `${prefix} FMC LF`, rom, owner, own.certificates?.leaf);
    const content = {
      measurements: { ...byIndex(range(0, isGpu ? 64 : 31), measurement), ...own.measurements },
      fields: { ...(isGpu ? gpuFields() : switchFields(owner)), ...own.fields },
      newLayout: isGpu && newLayout,
    };
    return {
      kind: isGpu ? 'gpu' : 'switch',
      chain: utf8([leaf, rom, provisioner, identity, root].map((member) => toPem(member.der)).join('')),
      report: (nonce = '') => writeReport(content, nonce, own.signedBy ?? leaf.privateKey),
    };
  });

  const rimRoot = certify('rimRoot', 'RIM Signing Root CA');
  const rimCa = certify('rimCa', 'RIM Signing CA', rimRoot);
  const rimSigner = certify('rimSigner', 'RIM Signer', rimCa);
  function rim(name: (typeof RIMS)[number], product: string, version: string, active: number[]): string {
    const measurements = byIndex(range(0, 64), (index) => (active.includes(index) ? [measurement(index)] : null));
    return writeRim(merge<RimOptions>({ product, version, measurements }, options.rims?.[name] ?? {}), [
      rimSigner,
      rimCa,
      rimRoot,
    ]);
  }
  const digits = (version: string): string => version.replaceAll('.', '').toUpperCase();
  const rims: Record<string, string> = {};
  if (count > 0) {
    rims[`${driverRim}_${chip}_${driverVersion}`] = rim('driver', chip, driverVersion, range(21, 41));
    rims[`NV_GPU_VBIOS_1010_0200_882_${digits(vbiosVersion)}`] = rim('vbios', chip, vbiosVersion, range(0, 13));
  }
  if (switches > 0)
    rims[`NV_SWITCH_BIOS_5612_0002_890_${digits(SWITCH_BIOS)}`] = rim('switch', 'LS10', SWITCH_BIOS, range(0, 31));

  const collateral = [...Object.values(rims).map(utf8), ...responders.map(({ answer }) => answer())];
  const collect = (nonce?: FieldValue): DeviceBytes[] =>
    devices.map(({ report, chain }) => ({ report: report(nonce), chain }));
  const listed = ({ report, chain }: DeviceBytes): Listed => ({
    evidence: toBase64(report),
    certificate: toBase64(chain),
  });
  return {
    mode,
    roots: [root.der, rimRoot.der],
    devices,
    rims,
    collateral,
    evidence: (nonce) => collect(nonce).map(listed),
    async bind(nonce) {
      const collected = collect(nonce);
      const time = (options.now ?? new Date()).toISOString();
      return {
        gpus: { digest: await gpuDigest(collected), count, switches, collected_at: time, mode },
        gpu_evidence: { devices: collected.map(listed), collateral: collateral.map(toBase64) },
      };
    },
    answer: (request) => answerRequest(responders, request),
    with: (changes) => build(keys, merge(options, changes)),
  };
}
