/** Each platform's facts, for every folder that needs them. */
import type { EvidenceKind, GpuMode, Layer, Measured, Platform, PlatformLabel } from './types.ts';

/** A part of an endorsement document. */
export type EndorsementSection = 'nitronsm' | 'nitrotpm' | 'sevsnp' | 'tdx' | 'tpm';

export interface Descriptor {
  name: string;
  /** What an envelope or a machine may also call it. No signature proves these. */
  aliases?: PlatformLabel[];
  /** The pieces of its evidence, in order, and the endorsement sections that each must meet. A device has none. */
  pieces: { kind: Measured['kind']; sections: EndorsementSection[] }[];
  /** The field that holds the launch digest. */
  launch: string;
  /** Pinning any one of these fields pins the firmware. */
  firmware: string[];
  /** Pinning all of these too pins the kernel, its initrd and its command line. */
  kernel: string[];
  /** A register that the running guest extends with the app that it starts, and the rule that can stand for it. */
  app?: { register: string; rule: string };
  /** How far those pins are known to reach. Beyond it, only their author can say, with `pins-cover`. */
  reach: Layer;
  /** What goes into each register, for the message that says it differs. */
  feeds: Record<string, string>;
  /** The bank of PCRs that its TPM quotes, if it has one. */
  bank?: 'sha256' | 'sha384';
  /** Its name in a tinfoil document, where that format can carry it. */
  tinfoil?: string;
}

/**
 * A unified kernel image is measured into PCRs 4 and 11. What is passed to it from outside shows in PCR 12. Before it,
 * the firmware runs any driver that a boot variable names, and that shows in PCR 2 alone.
 */
const UKI_PCRS = ['pcrs.2', 'pcrs.4', 'pcrs.11', 'pcrs.12'];

const TPM_FEEDS = {
  'pcrs.0': 'the firmware',
  'pcrs.2': 'the drivers and option ROMs that the firmware runs before it boots',
  'pcrs.4': 'the boot loaders, the unified kernel image and its kernel',
  'pcrs.7': 'the Secure Boot state and keys',
  'pcrs.8': "GRUB's commands and the command line",
  'pcrs.9': 'the initrd and the other files that the boot reads',
  'pcrs.11': "the unified kernel image's sections and systemd's boot phases",
  'pcrs.12': 'a command line, add-ons or credentials from outside the unified kernel image',
};
const PARAVISOR = "Microsoft's paravisor and firmware";

/** A device launches no guest, so it has nothing to pin. */
const DEVICE: Omit<Descriptor, 'name'> = {
  pieces: [],
  launch: '',
  firmware: [],
  kernel: [],
  reach: 'firmware',
  feeds: {},
};

export const GPU_MODES: GpuMode[] = ['single', 'ppcie', 'nvlink'];

export const PLATFORMS: Record<Platform, Descriptor> = {
  snp: {
    name: 'AMD SEV-SNP',
    aliases: ['gcp-snp'],
    pieces: [{ kind: 'sevsnp', sections: ['sevsnp'] }],
    launch: 'measurement',
    firmware: ['measurement'],
    // Some firmware has the kernel's hashes in the launch digest, but a report does not say so.
    kernel: [],
    reach: 'firmware',
    feeds: {
      measurement:
        'the firmware, the number, type and features of the vCPUs, and any hashes of the kernel, initrd and command line',
    },
    tinfoil: 'sev-snp-guest',
  },
  tdx: {
    name: 'Intel TDX',
    aliases: ['gcp-tdx', 'dstack'],
    pieces: [{ kind: 'tdx', sections: ['tdx'] }],
    launch: 'mr_td',
    firmware: ['mr_td'],
    kernel: ['rt_mr1', 'rt_mr2'],
    app: { register: 'rt_mr3', rule: 'events.compose-hash' },
    reach: 'kernel',
    feeds: {
      mr_td: "the firmware's code",
      rt_mr0: "the host's settings: the memory layout, ACPI tables and boot variables",
      rt_mr1: 'the kernel or unified kernel image, and any partition table and boot loader',
      rt_mr2: 'the command line and the initrd',
      rt_mr3: 'what the running guest measures',
      'events.compose-hash': "the exact bytes of a dstack app's app-compose.json",
    },
    tinfoil: 'tdx-guest',
  },
  sgx: {
    name: 'Intel SGX',
    pieces: [{ kind: 'sgx', sections: [] }],
    launch: 'mr_enclave',
    firmware: ['mr_enclave'],
    kernel: [],
    reach: 'workload',
    feeds: { mr_enclave: "the enclave's code and initial data" },
  },
  // On Azure the launch digest is that of Microsoft's paravisor, and the guest is in the vTPM's quote.
  'az-snp': {
    name: 'Azure SEV-SNP',
    pieces: [{ kind: 'az-snp', sections: ['sevsnp', 'tpm'] }],
    launch: 'measurement',
    firmware: ['measurement'],
    kernel: UKI_PCRS,
    reach: 'kernel',
    feeds: { measurement: PARAVISOR, ...TPM_FEEDS },
    bank: 'sha256',
  },
  'az-tdx': {
    name: 'Azure TDX',
    pieces: [{ kind: 'az-tdx', sections: ['tdx', 'tpm'] }],
    launch: 'mr_td',
    firmware: ['mr_td'],
    kernel: UKI_PCRS,
    reach: 'kernel',
    feeds: { mr_td: PARAVISOR, ...TPM_FEEDS },
    bank: 'sha256',
  },
  nitro: {
    name: 'AWS Nitro Enclave',
    pieces: [{ kind: 'nitronsm', sections: ['nitronsm'] }],
    launch: 'pcrs.0',
    firmware: ['pcrs.0'],
    kernel: [],
    reach: 'workload',
    feeds: {
      'pcrs.0': "the image's kernel, command line and ramdisks",
      'pcrs.1': "the image's kernel, command line and first ramdisk",
      'pcrs.2': "the image's other ramdisks, which hold the application",
      'pcrs.3': "the parent instance's IAM role",
      'pcrs.4': "the parent instance's id",
      'pcrs.8': 'the certificate that signed the image',
    },
  },
  'nitro-tpm': {
    name: 'AWS NitroTPM',
    pieces: [{ kind: 'nitrotpm', sections: ['nitrotpm'] }],
    launch: 'pcrs.0',
    // The firmware is AWS's, as the TPM is, so a pin on what it started rests on no more trust than one on PCR 0.
    firmware: ['pcrs.0', 'pcrs.4'],
    kernel: UKI_PCRS,
    reach: 'kernel',
    feeds: TPM_FEEDS,
    bank: 'sha384',
  },
  'nitro-tpm-snp': {
    name: 'NitroTPM + SEV-SNP',
    pieces: [
      { kind: 'nitrotpm', sections: ['nitrotpm'] },
      { kind: 'sevsnp', sections: ['sevsnp'] },
    ],
    launch: 'measurement',
    firmware: ['measurement', 'pcrs.0', 'pcrs.4'],
    kernel: UKI_PCRS,
    reach: 'kernel',
    feeds: { measurement: "AWS's firmware and the number of vCPUs", ...TPM_FEEDS },
    bank: 'sha384',
  },
  'nvidia-gpu': { name: 'NVIDIA GPU', ...DEVICE },
  'nvidia-switch': { name: 'NVIDIA NVSwitch', ...DEVICE },
};

export function isDevice(platform: Platform): boolean {
  return PLATFORMS[platform].pieces.length === 0;
}

const ALL = (Object.entries(PLATFORMS) as [Platform, Descriptor][]).filter(([platform]) => !isDevice(platform));

/** Each label, and the platform that evidence under it has to prove. */
export const LABELS = Object.fromEntries(
  ALL.flatMap(([platform, { aliases = [] }]) => [platform, ...aliases].map((label) => [label, platform])),
) as Record<PlatformLabel, Platform>;

/** The labels that a machine can attest as. An SGX enclave is not a VM. */
export const ATTESTABLE = Object.keys(LABELS).filter((label) => label !== 'sgx') as Exclude<PlatformLabel, 'sgx'>[];

export function descriptorOf(label: PlatformLabel): Descriptor {
  return PLATFORMS[LABELS[label]];
}

/** The platform that evidence of this kind proves when it stands alone. */
export function platformOfKind(kind: EvidenceKind | 'sgx'): Platform {
  const [platform] = ALL.find(([, { pieces }]) => pieces.every((piece) => piece.kind === kind)) as (typeof ALL)[number];
  return platform;
}

/** A piece of evidence's registers, under the names that policy rules use. */
export function registersOf({ kind, launch_digest: digest, rtmrs = [], pcrs = {} }: Measured): Record<string, string> {
  return Object.fromEntries([
    [PLATFORMS[platformOfKind(kind)].launch, digest],
    ...rtmrs.map((hex, index) => [`rt_mr${index}`, hex]),
    ...Object.entries(pcrs).map(([index, hex]) => [`pcrs.${index}`, hex]),
  ]);
}
