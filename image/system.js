/** The initrd and the root volume. They hold nothing of the operator's, and only the programs that are named here. */
import { existsSync, mkdirSync, readdirSync, renameSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { copy, EPOCH, HERE, run, write } from './tools.js';

/** Each program's package, with those of the libraries that no earlier line has. */
export const SYSTEM_PACKAGES = `
  systemd-boot-efi
  busybox-static
  dmsetup libc6 libdevmapper1.02.1 libpcre2-8-0 libselinux1 libudev1
  nftables libbsd0 libedit2 libgmp10 libjansson4 libmd0 libmnl0 libnftables1 libnftnl11 libtinfo6 libxtables12
  util-linux libcap-ng0
  bubblewrap libcap2`
  .trim()
  .split(/\s+/);

const PROGRAMS = ['bin/busybox', 'sbin/dmsetup', 'usr/sbin/nft', 'usr/bin/setpriv', 'usr/bin/bwrap'];
const LOADER = 'ld-linux-x86-64.so.2';

/**
 * Copies into `target` each shared library that `program` needs, directly or not.
 * @param {string} program
 * @param {string} target
 * @param {string[]} folders Where to look.
 */
export function copyLibraries(program, target, folders) {
  for (const name of run('objdump', ['-p', program]).match(/(?<=NEEDED +)\S+/g) ?? []) {
    if (existsSync(join(target, name))) continue;
    const library = folders.map((folder) => join(folder, name)).find(existsSync);
    if (!library) throw new Error(`${basename(program)} needs ${name}, which none of the image's packages has`);
    copy(library, join(target, name), 0o755);
    copyLibraries(library, target, folders);
  }
}

/** @param {string} debian */
export const librariesOf = (debian) => ['lib', 'usr/lib'].map((folder) => join(debian, folder, 'x86_64-linux-gnu'));

/**
 * Returns the initrd's path.
 * @param {string} debian
 * @param {string} tree
 */
export function makeInitrd(debian, tree) {
  // The archive has no folders, because cpio stores their link counts, which differ between file systems.
  copy(join(HERE, 'boot/initrd.sh'), join(tree, 'init'), 0o755);
  copy(join(HERE, 'boot/volumes.sh'), join(tree, 'volumes.sh'));
  copy(join(debian, 'bin/busybox'), join(tree, 'busybox'), 0o755);
  copy(join(debian, 'sbin/dmsetup'), join(tree, 'dmsetup'), 0o755);
  copyLibraries(join(tree, 'dmsetup'), tree, librariesOf(debian));

  const names = readdirSync(tree).sort();
  run('touch', ['-d', `@${EPOCH}`, ...names], { cwd: tree });
  const flags = ['--create', '--format=newc', '--reproducible', '--owner=0:0'];
  run('cpio', [...flags, '-O', `${tree}.cpio`], { cwd: tree, input: names.join('\n') });
  run('gzip', ['-n', `${tree}.cpio`]);
  return `${tree}.cpio.gz`;
}

/**
 * @param {{ debian: string, node: string, gate: string }} trees
 * @param {string} tree
 */
export function stageRoot({ debian, node, gate }, tree) {
  for (const folder of 'dev etc/teegate lib64 model opt proc run sys tmp usr var workload'.split(' ')) {
    mkdirSync(join(tree, folder), { recursive: true });
  }
  for (const program of [...PROGRAMS.map((name) => join(debian, name)), join(node, 'bin/node')]) {
    copy(program, join(tree, 'bin', basename(program)), 0o755);
    copyLibraries(program, join(tree, 'lib'), [...librariesOf(debian), join(node, 'lib')]);
  }
  for (const name of readdirSync(join(HERE, 'boot'))) {
    if (name !== 'initrd.sh') copy(join(HERE, 'boot', name), join(tree, 'boot', name), 0o755);
  }
  renameSync(gate, join(tree, 'opt/teegate'));
  write(join(tree, 'etc/hosts'), '127.0.0.1 localhost\n');
  write(join(tree, 'etc/passwd'), 'root:*:0:0::/:/nonexistent\nnobody:*:65534:65534::/tmp:/nonexistent\n');
  const links = {
    'bin/env': 'busybox',
    'bin/sh': 'busybox',
    'etc/resolv.conf': '/run/resolv.conf',
    [`lib64/${LOADER}`]: `/lib/${LOADER}`,
    'usr/bin': '../bin',
    'var/run': '../run',
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(tree, name));
}
