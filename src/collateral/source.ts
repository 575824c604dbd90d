import type { TextFile } from '../disk/read.ts';
import { toBase64 } from '../util/bytes.ts';
import { messageOf, UsageError } from '../util/errors.ts';
import { type Log, silentLog } from '../util/log.ts';
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { oneOf } from '../util/typed.ts';
import { VerificationError } from '../verify/errors.ts';
import type { CpuEvidence } from '../verify/evidence.ts';
import { readEntries } from '../verify/input/document.ts';
import { Members } from '../verify/input/members.ts';
import { mergeSupplies } from '../verify/input/supplies.ts';
import type { Item } from '../verify/nvidia/device.ts';
import type { EvidenceEntry, IntelCollateral, StapledCollateral } from '../verify/types.ts';
import { createCache } from './cache.ts';
import { createKds, KDS_URL, type Kds } from './kds.ts';
import { type CollateralSearch, supplyAmd, supplyIntel } from './missing.ts';
import type { DeviceRequest, Nvidia } from './nvidia.ts';
import { supplyNvidia } from './nvidia.ts';
import { createPcs, type IntelPlatform, PCS_URL, type Pcs, TCB_UPDATES, type TcbUpdate } from './pcs.ts';
import { baseUrl, createGet, type Get } from './service.ts';

/** Where a collateral source fetches from, and how it caches. By default it asks the vendors. */
export interface CollateralOptions {
  /** Replaces `https://kdsintf.amd.com`. */
  kdsUrl?: string;
  /** A PCCS, in place of Intel's PCS. */
  pcsUrl?: string;
  /** Replaces `https://rim.attestation.nvidia.com`. */
  rimUrl?: string;
  /** Replaces `https://ocsp.ndis.nvidia.com`. */
  ocspUrl?: string;
  /** NVIDIA's service key, which is sent to the RIM and OCSP services as a bearer token. */
  nvidiaKey?: string;
  /** A PEM file of the authorities to trust for the URLs above. The vendors' own services keep Node's. */
  caFile?: TextFile;
  /** PEM of the authorities to trust for NVIDIA's services, where `caFile` does not apply. */
  nvidiaCa?: string;
  /** `early` asks for Intel's coming TCB evaluation, and uses it in place of a stapled one. Defaults to `standard`. */
  tcbUpdate?: TcbUpdate;
  /** Without it, copies are kept in memory only. */
  cacheDir?: string;
  /** Honour `HTTPS_PROXY` and its kin. */
  allowProxy?: boolean;
  log?: Log;
}

const COLLATERAL_OPTIONS: OptionTable<CollateralOptions> = {
  ...tableOf([
    'kdsUrl',
    'pcsUrl',
    'rimUrl',
    'ocspUrl',
    'nvidiaKey',
    'caFile',
    'nvidiaCa',
    'tcbUpdate',
    'cacheDir',
    'log',
  ]),
  allowProxy: 'switch',
};

/** Failures are a `VerificationError` with the code `collateral-unavailable`. */
export interface CollateralSource {
  /** What an offline verifier needs beside this evidence. `refresh` asks again for the parts that change. */
  staple(evidence: EvidenceEntry[], options?: { refresh?: boolean }): Promise<StapledCollateral>;
  /** Intel's collateral for a kind of platform. */
  intel(platform: IntelPlatform): Promise<IntelCollateral>;
}

export interface Services {
  kds: Kds;
  pcs: Pcs;
  tcbUpdate: TcbUpdate;
  supply(cpu: CpuEvidence, request: CollateralSearch): Promise<void>;
  supplyDevices(items: Item[], request: DeviceRequest): Promise<void>;
}

const RIM_URL = 'https://rim.attestation.nvidia.com';
const OCSP_URL = 'https://ocsp.ndis.nvidia.com';

/** Kept beside each source rather than on it, so that they are no part of the public interface. */
const services = new WeakMap<CollateralSource, Services>();

export function servicesOf(source: CollateralSource): Services {
  const found = services.get(source);
  if (!found) throw new UsageError('source: expected what createCollateralSource() returned');
  return found;
}

/** A service's failure says nothing about the evidence, so it is never reported as a rejection. */
export function unavailable(cause: unknown): never {
  throw new VerificationError('collateral-unavailable', `cannot fetch collateral: ${messageOf(cause)}`, { cause });
}

function bearer(key: unknown): Record<string, string> {
  if (key === undefined) return {};
  if (typeof key === 'string' && /^[!-~]{1,4096}$/.test(key.trim())) return { authorization: `Bearer ${key.trim()}` };
  throw new UsageError("NVIDIA's service key should be one word of up to 4096 ASCII characters");
}

/**
 * Makes a client for AMD's, Intel's and NVIDIA's services, with one cache. Keep it for as long as you verify.
 *
 * @example
 * ```js
 * const source = createCollateralSource({ cacheDir: '/var/cache/teegate' });
 * await verifyOnline(bytes, { source });
 * ```
 *
 * @param options Mirrors to ask in place of the vendors, and where to keep the cache.
 * @throws {UsageError} If an option is bad, or `caFile` is given without the URL of a mirror.
 */
export function createCollateralSource(options: CollateralOptions = {}): CollateralSource {
  const { kdsUrl, pcsUrl, rimUrl, ocspUrl, caFile, nvidiaCa, allowProxy } = checkOptions(options, COLLATERAL_OPTIONS);
  const tcbUpdate = oneOf(options.tcbUpdate ?? 'standard', TCB_UPDATES, 'tcbUpdate', 'value');
  if (caFile !== undefined && !kdsUrl && !pcsUrl && !rimUrl && !ocspUrl) {
    throw new UsageError("a CA for collateral applies only to a mirror or PCCS; give that service's URL too");
  }
  const cache = createCache(options.cacheDir, options.log ?? silentLog);
  const getFrom = (mirror?: string, ca?: string): Get => createGet(allowProxy, mirror ? caFile : undefined, ca);
  const kds = createKds(kdsUrl ?? KDS_URL, getFrom(kdsUrl), cache);
  const pcs = createPcs(pcsUrl ?? PCS_URL, getFrom(pcsUrl), cache, tcbUpdate);
  const nvidia: Nvidia = {
    rim: { url: baseUrl(rimUrl ?? RIM_URL, /\/v1\/rim$/), get: getFrom(rimUrl, nvidiaCa), isVendor: !rimUrl },
    ocsp: { url: baseUrl(ocspUrl ?? OCSP_URL, /$/), get: getFrom(ocspUrl, nvidiaCa), isVendor: !ocspUrl },
    headers: bearer(options.nvidiaKey),
    cache,
  };

  async function supplyDevices(items: Item[], request: DeviceRequest): Promise<void> {
    return supplyNvidia(nvidia, items, request);
  }

  function supply(cpu: CpuEvidence, request: CollateralSearch): Promise<void> {
    if (cpu.vendor === 'intel') return supplyIntel(pcs, !pcsUrl, cpu.quote, request);
    const have = mergeSupplies({ bundle: cpu.bundle }, request.have);
    return supplyAmd(kds, !kdsUrl, cpu.report, { ...request, have });
  }

  const source: CollateralSource = {
    async intel(platform: IntelPlatform): Promise<IntelCollateral> {
      checkOptions(platform, tableOf(['tee', 'fmspc', 'ca']));
      return pcs.collateral({ ...platform, fmspc: platform.fmspc.toLowerCase() }).catch(unavailable);
    },
    async staple(evidence: EvidenceEntry[], options: { refresh?: boolean } = {}): Promise<StapledCollateral> {
      const { refresh } = checkOptions(options, { refresh: 'switch' });
      const { cpu } = await readEntries(new Members({ evidence }));
      const found = mergeSupplies();
      if (cpu)
        await supply(cpu, { have: mergeSupplies(), found, at: Date.now(), skip: [], refresh }).catch(unavailable);
      const certs = [...found.bundle.certificates, ...found.bundle.crls].map(({ der }) => toBase64(der));
      const [intel] = found.intel;
      return { ...(certs.length > 0 && { certs }), ...(intel && { intel }) };
    },
  };
  services.set(source, { kds, pcs, tcbUpdate, supply, supplyDevices });
  return source;
}
