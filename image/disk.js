/** The image's formats: dm-verity volumes, the UKI and the disk. Every id and time that a tool would choose is fixed. */
import { rmSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { copy, EPOCH, run, write } from './tools.js';

export const BLOCK = 4096;
const MIB = 2 ** 20;

/** Azure takes an image for confidential VMs only if it is under 32 GB. This leaves room for the partition table. */
const AZURE_BYTES = 31.9e9;

/** @param {number} number */
const guid = (number) => `74656567-6174-4500-8000-${String(number).padStart(12, '0')}`;
/** @param {string} path */
const sizeOf = (path) => statSync(path).size;
/** @type {(size: number, unit: number) => number} */
const roundUp = (size, unit) => Math.ceil(size / unit) * unit;

/**
 * Turns a tree into an EROFS file system with its hash tree behind it, and removes the tree.
 * There is no verity superblock: every parameter comes from measured text, and none from the host's disk.
 * @param {string} tree
 */
export function makeVolume(tree) {
  const file = `${tree}.img`;
  // Of the owners and modes, only whether a file can be run is kept.
  run('chmod', ['-R', 'u=rwX,go=rX,a-st', tree]);
  // With this variable set, mkfs.erofs keeps the times that are older than it.
  const env = { SOURCE_DATE_EPOCH: undefined };
  run('mkfs.erofs', ['--quiet', '--all-root', '-x', '-1', '-T', EPOCH, '-U', guid(0), file, tree], { env });
  rmSync(tree, { recursive: true });
  const size = sizeOf(file);
  const flags = [
    '--no-superblock',
    '--salt=-',
    '--hash=sha256',
    `--data-blocks=${size / BLOCK}`,
    `--hash-offset=${size}`,
  ];
  const root = /^Root hash:\s+(\w{64})$/m.exec(run('veritysetup', ['format', ...flags, file, file]))?.[1];
  if (!root) throw new Error('veritysetup printed no root hash');
  return { file, root, blocks: size / BLOCK };
}

/**
 * @param {{ stub: string, kernel: string, initrd: string, commandLine: string }} parts
 * @param {string} work
 * @param {string} file
 */
export function makeUki({ stub, kernel, initrd, commandLine }, work, file) {
  const [osrel, cmdline] = [join(work, 'osrel'), join(work, 'cmdline')];
  write(osrel, 'ID=teegate\n');
  write(cmdline, commandLine);
  // The stub's own sections end below this address.
  let address = MIB;
  const flags = Object.entries({ osrel, cmdline, initrd, linux: kernel }).flatMap(([name, path]) => {
    const section = ['--add-section', `.${name}=${path}`, '--change-section-vma', `.${name}=${address}`];
    address += roundUp(sizeOf(path), BLOCK);
    return section;
  });
  // Without -p, objcopy writes the current time into the header.
  run('objcopy', ['-p', ...flags, stub, file]);
}

/**
 * An EFI system partition on which the UKI is the first thing that firmware tries.
 * @param {string} uki
 * @param {string} tree
 */
export function makeEsp(uki, tree) {
  const file = `${tree}.img`;
  copy(uki, join(tree, 'BOOTX64.EFI'));
  run('mkfs.fat', ['--invariant', '-F', 32, '-C', file, (roundUp(sizeOf(uki), MIB) + 33 * MIB) / 1024]);
  run('mmd', ['-i', file, '::EFI', '::EFI/BOOT']);
  run('mcopy', ['-i', file, join(tree, 'BOOTX64.EFI'), '::EFI/BOOT']);
  return file;
}

/**
 * Shares the partitions out among disks. The guest finds each by its name, on any disk.
 * @param {Record<string, string>} partitions
 * @param {string} platform
 * @returns {Record<string, Record<string, string>>}
 */
export function planDisks(partitions, platform) {
  const all = Object.entries(partitions);
  const size = all.reduce((total, [, file]) => total + sizeOf(file), 0);
  if (!platform.startsWith('az-') || size < AZURE_BYTES) return { 'disk.raw': partitions };
  /** @param {boolean} large */
  const share = (large) => Object.fromEntries(all.filter(([name]) => ['workload', 'model'].includes(name) === large));
  return { 'disk.raw': share(false), 'data.raw': share(true) };
}

/**
 * Returns each partition's offset in the disk.
 * @param {Record<string, string>} partitions From names to files.
 * @param {string} disk
 */
export function makeDisk(partitions, disk) {
  // Two disks of one machine must not share an id.
  const firstId = 'esp' in partitions ? 0 : 100;
  /** @type {Record<string, number>} */
  const offsets = {};
  let end = MIB;
  const table = Object.entries(partitions).flatMap(([name, file], index) => {
    const number = index + 1;
    const start = end;
    offsets[name] = start;
    end += roundUp(sizeOf(file), MIB);
    return [
      `--new=${number}:${start / 512}:${end / 512 - 1}`,
      `--typecode=${number}:${name === 'esp' ? 'ef00' : '8300'}`,
      `--change-name=${number}:teegate-${name}`,
      `--partition-guid=${number}:${guid(firstId + number)}`,
    ];
  });
  write(disk, '');
  truncateSync(disk, end + MIB);
  run('sgdisk', [`--disk-guid=${guid(firstId)}`, ...table, disk]);
  for (const [name, file] of Object.entries(partitions)) {
    run('dd', [
      `if=${file}`,
      `of=${disk}`,
      'bs=1M',
      `seek=${offsets[name]}`,
      'oflag=seek_bytes',
      'conv=notrunc,sparse',
    ]);
  }
  return offsets;
}
