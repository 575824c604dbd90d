/** What the boot scripts are told: the kernel's command line, and the manifest whose hash it holds. */
import { sha256OfText, UsageError } from './tools.js';

/** @typedef {import('./flags.js').Flags} Flags */

const KERNEL_FLAGS = [
  'console=ttyS0 loglevel=1 panic=-1 oops=panic',
  // The firmware's random seed may come from the host.
  'random.trust_bootloader=off',
];

/** A GPU's BAR of up to 256 GiB may not fit where QEMU's tables say that devices go. */
const QEMU_GPU_FLAGS = 'pci=realloc,nocrs';

/** boot/init.sh reads this many bytes of the manifest's partition. */
const MAX_MANIFEST_BYTES = 65_536;

/** @param {string} word */
const quote = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/**
 * The manifest is shell text, which boot/init.sh reads once its hash has been checked.
 * @param {Flags} flags
 * @param {Record<string, string>} pins Each volume's ROOT_HASH:BLOCKS.
 * @param {unknown[]} ports
 * @param {{ digest?: string, folder: string, environment: string[] }} workload
 */
export function manifestOf({ command, encryptModel }, pins, ports, { digest, folder, environment }) {
  const values = {
    version: '2',
    config_volume: pins.config,
    workload_volume: pins.workload,
    workload_image: digest,
    model_volume: pins.model,
    model_key_sha256: encryptModel && sha256OfText(encryptModel),
    ports: ports.join(','),
  };
  const variables = environment.flatMap((entry) => ['--setenv', ...entry.split(/=(.*)/s, 2)]);
  const manifest = [
    ...Object.entries(values).map(([name, value = '']) => `${name}=${quote(value)}\n`),
    `set -- ${['--chdir', folder, ...variables, '--', ...command].map(quote).join(' ')}\n`,
  ].join('');
  if (Buffer.byteLength(manifest) > MAX_MANIFEST_BYTES) {
    throw new UsageError(`the command and its variables must fit in ${MAX_MANIFEST_BYTES} bytes`);
  }
  return manifest;
}

/**
 * @param {Flags} flags
 * @param {Record<string, string>} pins
 * @param {string} manifest
 */
export function commandLineOf({ nvidia, ovmf, simulate, showOutput }, pins, manifest) {
  return [
    ...KERNEL_FLAGS,
    nvidia && ovmf && QEMU_GPU_FLAGS,
    `teegate_root=${pins.root}`,
    `teegate_manifest=${sha256OfText(manifest)}`,
    simulate && 'teegate_simulate=1',
    showOutput && 'teegate_show_output=1',
  ]
    .filter(Boolean)
    .join(' ');
}
