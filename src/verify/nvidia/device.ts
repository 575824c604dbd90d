/** From a report and its certificates to a genuine GPU or switch. */
import { equalBytes, toHex } from '../../util/bytes.ts';
import { ES384, verifySignature } from '../core/crypto.ts';
import { fail, malformed, mismatch } from '../core/fail.ts';
import type { GpuClaims } from '../types.ts';
import type { Bundle } from '../x509/bundle.ts';
import { type Certificate, commonName } from '../x509/certificate.ts';
import { buildChain, buildPresentedChain, type Chain, type TrustedRoots } from '../x509/chain.ts';
import { children, type Element, expectTag, readDer, TAG } from '../x509/der.ts';
import { DEVICE_ROOT, RIM_ROOT, without } from './anchors.ts';
import { bytesOf, type Report, statedMode, textOf, versionsOf } from './report.ts';

/** One device's evidence, parsed and not yet verified. */
export interface Item {
  report: Report;
  /** Leaf first. A bare report has none. */
  certificates?: Certificate[];
  /** What the input says beside the report that its nonce is. */
  nonces: Uint8Array[];
}

type ChainContext = { bundle: Bundle; trust: TrustedRoots };

/** A RIM's id at NVIDIA's service, and what the file itself says, since it does not hold the id. */
export interface RimName {
  id: string;
  products: string[];
  version: string;
}

export interface NvidiaDevice {
  report: Report;
  chain: Chain;
  claims: GpuClaims;
  rims: RimName[];
}

/** The leaf, the device's boot ROM, a provisioner, a family's CA and the root. */
const CHAIN_LENGTH = 5;
/** A bare report is tried against this many of the caller's certificates. */
const MAX_CANDIDATES = 64;
const COMPOSITE_ID = '2.23.133.5.4.1';
const TCB_INFO = '2.23.133.5.4.1.1';
/** DICE's notSecure, recovery and debug. Production GPUs set notConfigured. */
const UNSAFE_FLAGS = 0x70;

/** Blackwell has a second responder, its FSP, whose reports no RIM here describes. */
const FAMILIES: [leafName: RegExp, family: GpuClaims['family']][] = [
  [/^GH100 \w+ GSP /, 'hopper'],
  [/^GB\w+ \w+ GSP /, 'blackwell'],
  [/^LS_10 /, 'nvswitch'],
];

/** Fetching collateral identifies a device too, and the signature should not be checked twice. */
const signers = new WeakMap<Report, Certificate>();

async function signs(leaf: Certificate, report: Report): Promise<boolean> {
  if (signers.get(report) !== leaf && !(await verifySignature(leaf, ES384, report.signature, report.signed))) {
    return false;
  }
  signers.set(report, leaf);
  return true;
}

function tcbInfoField({ extensions }: Certificate, tag: number): Element | undefined {
  const info = extensions.get(TCB_INFO);
  return info && children(readDer(info.value)).find((field) => field.tag === tag);
}

async function chainOf({ report, certificates }: Item, context: ChainContext): Promise<Chain> {
  const trust = without(RIM_ROOT, context.trust);
  if (certificates) {
    const chain = await buildPresentedChain(certificates, [DEVICE_ROOT], trust);
    if (await signs(chain.leaf, report)) return chain;
    fail('bad-signature', `the report is not signed by ${commonName(chain.leaf.subject)}`);
  }
  const pool = context.bundle.certificates;
  const leaves = pool.filter(({ ca, extensions }) => !ca && (extensions.has(COMPOSITE_ID) || extensions.has(TCB_INFO)));
  if (leaves.length === 0) {
    fail('collateral-unavailable', 'the report has no certificates', { remedy: 'device-chain' });
  }
  for (const leaf of leaves.slice(0, MAX_CANDIDATES)) {
    if (await signs(leaf, report)) return buildChain(leaf, pool, [DEVICE_ROOT], trust);
  }
  return fail('bad-signature', 'the report is not signed by any device certificate that was supplied');
}

function rimsOf(report: Report, claims: GpuClaims, prefix: string): RimName[] {
  const { family, model, driver_version: driver, vbios_version: version } = claims;
  // A certificate may name a group of chips, such as GB20X.
  const products = prefix.endsWith('X') && model.startsWith(prefix.slice(0, -1)) ? [model, prefix] : [model];
  const digits = version.replaceAll('.', '');
  if (driver === undefined) return [{ id: `NV_SWITCH_BIOS_5612_0002_890_${digits}`, products, version }];
  const board = (['project', 'projectSku', 'chipSku'] as const).map((name) => textOf(report, name).toUpperCase());
  return [
    { id: `NV_GPU_${family === 'blackwell' ? 'CC_' : ''}DRIVER_${model}_${driver}`, products, version: driver },
    { id: `NV_GPU_VBIOS_${board.join('_')}_${digits}`, products, version },
  ];
}

/** Checks the chain and the report's signature. The family comes from the certificates, since `arch` is unsigned. */
export async function identify(item: Item, context: ChainContext): Promise<NvidiaDevice> {
  const { report } = item;
  const chain = await chainOf(item, context);
  const name = commonName(chain.leaf.subject);
  const [, family] = FAMILIES.find(([leaf]) => leaf.test(name)) ?? fail('unsupported', `${name} is not supported`);
  const [, rom] = chain.members;
  if (!rom || chain.members.length !== CHAIN_LENGTH) {
    fail('unsupported', `a device's chain should have ${CHAIN_LENGTH} certificates, found ${chain.members.length}`);
  }
  const versions = versionsOf(report);
  if ((family === 'nvswitch') !== (versions.driver_version === undefined)) {
    malformed(`the report's fields are not those of ${name}`);
  }
  const prefix = name.replace(/_| .*/g, '');
  const model = family === 'blackwell' && bytesOf(report, 'chip') ? textOf(report, 'chip') : prefix;
  if (family === 'blackwell' && !model.startsWith('GB'))
    mismatch(`the report names the chip ${model}, not that of ${name}`);
  // Hopper can join several GPUs only by Protected PCIe, which its reports state.
  const mode = family === 'nvswitch' ? undefined : (statedMode(report) ?? (family === 'hopper' ? 'single' : undefined));
  if (family === 'hopper' && mode === 'nvlink')
    malformed(`${name} states encrypted NVLink, which Hopper does not have`);
  const claims: GpuClaims = { family, model, ...versions, ...(mode && { mode }), serial: rom.serial };
  return { report, chain, claims, rims: rimsOf(report, claims, prefix) };
}

/** The firmware that the report names must be the one that the key was made for. */
export function requireFirmwareId({ report, chain: { leaf } }: NvidiaDevice): void {
  const stated = bytesOf(report, 'fwid');
  if (!stated) return;
  const [composite, list] = [leaf.extensions.get(COMPOSITE_ID), tcbInfoField(leaf, TAG.context + 6)];
  const pair = list ? children(list, list.tag)[0] : composite && children(readDer(composite.value))[2];
  const certified = pair && expectTag(children(pair)[1], TAG.octetString).content;
  if (certified && equalBytes(certified, stated)) return;
  mismatch(`the report's FWID is ${toHex(stated)}, but its certificate has ${certified ? toHex(certified) : 'none'}`);
}

/** Only Blackwell's certificates have such flags. */
export function isDebug({ chain }: NvidiaDevice): boolean | undefined {
  const flags = tcbInfoField(chain.leaf, 0x87);
  return flags && ((flags.content[1] ?? 0) & UNSAFE_FLAGS) !== 0;
}
