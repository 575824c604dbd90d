/** The SEV-SNP launch digest (AMD's SEV-SNP firmware ABI, SNP_LAUNCH_UPDATE). */
import { checkOptions, type OptionTable, tableOf } from '../util/options.ts';
import { describeValue, oneOf, readHex, refuse } from '../util/typed.ts';
import { decode } from '../verify/core/layout.ts';
import { readSignature } from './cpus.ts';
import { hash } from './events.ts';
import { type DirectBoot, type Kernel, openKernel } from './kernel.ts';
import { type Firmware, footerValue, guid, metadataRows, PAGE, parseFirmware, requirePages } from './ovmf.ts';
import { type ImageFile, reject } from './source.ts';
import { RESET_VECTOR, type Vcpu, type Vmm, vmsaPage } from './vmsa.ts';

/** How an SEV-SNP guest is launched, as far as that changes its measurement. */
export interface SnpGuest extends DirectBoot {
  ovmf: ImageFile;
  /** The launch digest after the firmware's own pages, in hex. It takes their place; the file's tables are still read. */
  ovmfHash?: string;
  vcpus: number;
  /** QEMU's `-cpu`, such as `EPYC-v4`. EC2 and GCE do not measure it. */
  vcpuType?: string;
  /** In place of `vcpuType`: EAX of the guest's CPUID leaf 1, such as 0xa10f11. */
  vcpuSig?: number | bigint;
  /** Defaults to `qemu`. */
  vmmType?: Vmm;
  /** The VMSA's SEV_FEATURES. Defaults to 0x1. */
  guestFeatures?: number | bigint;
}

/** What `measureSnp` computes, in hex. */
export interface SnpMeasurement {
  launch_digest: string;
}

const SNP_OPTIONS: OptionTable<SnpGuest> = {
  ...tableOf(['ovmf', 'ovmfHash', 'vcpus', 'vcpuType', 'vcpuSig', 'vmmType', 'guestFeatures']),
  ...tableOf(['kernel', 'initrd', 'append']),
};

const PAGE_TYPE = { normal: 1, vmsa: 2, zero: 3, unmeasured: 4, secrets: 5, cpuid: 6 };
const KIND = { memory: 1, secrets: 2, cpuid: 3, svsmCallingArea: 4, kernelHashes: 0x10 };
const SECTION = { address: [0, 4, 'number'], size: [4, 4, 'number'], kind: [8, 4, 'number'] } as const;

const OTHER_VCPUS_START = '00f771de-1a7e-4fcb-890e-68c77e2fb44e';
const HASHES_ADDRESS = '7255371f-3a3b-4b04-927b-1da6efa8d454';
const VMSA_ADDRESS = 0xfffffffff000;
const MAX_VCPUS = 4096;

type MetadataSection = Record<keyof typeof SECTION, number>;
type GuestPage = { type: number; address: number; content?: Uint8Array };

function readVcpu({ vmmType = 'qemu', vcpuType, vcpuSig, guestFeatures = 1 }: SnpGuest): Vcpu {
  const vmm = oneOf(vmmType, ['qemu', 'ec2', 'gce'], 'the VMM type', 'type');
  const signature = readSignature(vcpuType, vcpuSig) ?? 0;
  if (vmm === 'qemu' && !signature) refuse('the vCPU type', "expected QEMU's -cpu, such as EPYC-v4, or --vcpu-sig");
  const isInteger = typeof guestFeatures === 'bigint' || Number.isSafeInteger(guestFeatures);
  const features = isInteger ? BigInt(guestFeatures) : 0n;
  if (features % 2n !== 1n || features >= 2n ** 64n) {
    refuse('the guest features', 'expected at most 64 bits with bit 0 (SNP active) set, such as 0x1 or 0x21');
  }
  return { vmm, signature, features };
}

/** The page in which QEMU tells the firmware which kernel, initrd and command line to accept. */
function hashesPage(firmware: Firmware, sections: MetadataSection[], { image, initrd, append }: Kernel): Buffer {
  const entry = (id: string, ...data: Buffer[]): Buffer => {
    const bytes = Buffer.concat([guid(id), Buffer.alloc(2), ...data]);
    bytes.writeUInt16LE(bytes.length, 16);
    return bytes;
  };
  const address = footerValue(firmware, HASHES_ADDRESS);
  const offset = address % PAGE;
  const section = sections.find(({ kind }) => kind === KIND.kernelHashes);
  if (address === 0 || section?.address !== address - offset || section.size !== PAGE) {
    reject(
      firmware,
      'expected firmware with a page for kernel hashes, found none, so the launch digest would not cover the kernel; ' +
        'build firmware with `node image/firmware/build.js snp OVMF.fd`',
    );
  }
  const table = entry(
    '9438d606-4f22-4cc9-b479-a793d411fd21',
    entry('97d02dd8-bd20-4c94-aa78-e7714d36ab2a', hash('sha256', `${append}\0`)),
    entry('44baf731-3a2f-4bd7-9af1-41e29169781d', hash('sha256', initrd ?? '')),
    entry('4de79437-abd2-427f-b835-d5b172d2045b', hash('sha256', image)),
  );
  if (offset + table.length > PAGE) reject(firmware, 'expected the table of kernel hashes to fit in its page');
  return Buffer.concat([Buffer.alloc(offset), table], PAGE);
}

function pagesAt(address: number, size: number, type: number, bytes?: Buffer): GuestPage[] {
  return Array.from({ length: size / PAGE }, (_, index) => ({
    type,
    address: address + index * PAGE,
    content: bytes?.subarray(index * PAGE, (index + 1) * PAGE),
  }));
}

function sectionPages(firmware: Firmware, vmm: Vmm, kernel: Kernel | undefined): GuestPage[] {
  const sections = metadataRows(firmware, 'SEV').map((row) => decode(row, SECTION));
  requirePages(firmware, sections);
  const hashes = kernel && hashesPage(firmware, sections, kernel);
  if (vmm === 'ec2') sections.sort((a, b) => Number(a.kind === KIND.cpuid) - Number(b.kind === KIND.cpuid));
  return sections.flatMap(({ address, size, kind }) => {
    switch (kind) {
      case KIND.memory:
        return pagesAt(address, size, vmm === 'gce' ? PAGE_TYPE.unmeasured : PAGE_TYPE.zero);
      case KIND.secrets:
        return pagesAt(address, PAGE, PAGE_TYPE.secrets);
      case KIND.cpuid:
        return pagesAt(address, PAGE, PAGE_TYPE.cpuid);
      case KIND.svsmCallingArea:
        return pagesAt(address, size, PAGE_TYPE.zero);
      case KIND.kernelHashes:
        return pagesAt(address, size, hashes ? PAGE_TYPE.normal : PAGE_TYPE.zero, hashes);
      default:
        return reject(firmware, `expected SEV sections of known kinds, found kind ${kind}`);
    }
  });
}

function vcpuPages(firmware: Firmware, vcpu: Vcpu, count: number): GuestPage[] {
  if (!Number.isInteger(count) || count < 1 || count > MAX_VCPUS) {
    refuse('the number of vCPUs', `expected 1 to ${MAX_VCPUS}, found ${describeValue(count)}`);
  }
  const start = footerValue(firmware, OTHER_VCPUS_START);
  if (count > 1 && start === 0) reject(firmware, 'expected a start address for the vCPUs after the first, found none');
  const [first, other] = [vmsaPage(vcpu, RESET_VECTOR), vmsaPage(vcpu, start)];
  return Array.from({ length: count }, (_, index) => ({
    type: PAGE_TYPE.vmsa,
    address: VMSA_ADDRESS,
    content: index === 0 ? first : other,
  }));
}

/** The next digest is the hash of a PAGE_INFO structure. */
function update(digest: Buffer, { type, address, content }: GuestPage): Buffer {
  const info = Buffer.concat(content ? [digest, hash('sha384', content)] : [digest], 0x70);
  info.writeUInt16LE(info.length, 0x60);
  info.writeUInt8(type, 0x62);
  info.writeBigUInt64LE(BigInt(address), 0x68);
  return hash('sha384', info);
}

/**
 * Computes the `measurement` in an SEV-SNP guest's reports.
 *
 * @example
 * ```js
 * const { launch_digest } = measureSnp({ ovmf: 'OVMF.fd', vcpus: 4, vcpuType: 'EPYC-v4', kernel: 'gate.efi' });
 * ```
 *
 * @param options The guest's firmware, CPUs and kernel.
 * @throws {UsageError} If a file or an option is bad, or a kernel is given that the firmware cannot bind.
 */
export function measureSnp(options: SnpGuest): SnpMeasurement {
  const { ovmf, ovmfHash, vcpus } = checkOptions(options, SNP_OPTIONS);
  const vcpu = readVcpu(options);
  const firmware = parseFirmware(ovmf);
  const { bytes } = firmware;
  const start =
    ovmfHash === undefined
      ? pagesAt(2 ** 32 - bytes.length, bytes.length, PAGE_TYPE.normal, bytes).reduce(update, Buffer.alloc(48))
      : Buffer.from(readHex(ovmfHash, "the firmware's hash", [48]), 'hex');
  const states = vcpuPages(firmware, vcpu, vcpus);
  const pages = [...sectionPages(firmware, vcpu.vmm, openKernel(options)), ...states];
  return { launch_digest: pages.reduce(update, start).toString('hex') };
}
