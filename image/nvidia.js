/** NVIDIA's driver, as /opt/nvidia on the root volume. boot/gpus.sh starts it. */
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { make } from './kernel.js';
import { aptOptionsFor, fetchDebian } from './packages.js';
import { copyLibraries, librariesOf } from './system.js';
import { cached, copy, HERE, run, sha256, UsageError, write } from './tools.js';

/** @typedef {'debian' | { file: string, sha256: string }} Source */
/** @typedef {import('./packages.js').Packages} Packages */
/**
 * @typedef {object} Driver
 * @property {string} tree Its unpacked files.
 * @property {string} modules The folder with the modules' source.
 * @property {{ version: string, sha256?: string, debian?: Packages }} inputs
 */

/** From Debian 13, since Debian 12's driver cannot hold a confidential GPU open. */
const DEBIAN = `nvidia-open-kernel-dkms firmware-nvidia-gsp nvidia-persistenced libcuda1 libnvidia-ml1 libnvidia-cfg1
  libnvidia-pkcs11-openssl3 libnvidia-ptxjitcompiler1 libnvidia-nvvm4`.split(/\s+/);

/** What Debian's build of the daemon needs, from Debian 12. */
export const DAEMON_PACKAGES =
  'libtirpc3 libgssapi-krb5-2 libkrb5-3 libk5crypto3 libkrb5support0 libcom-err2 libkeyutils1'.split(' ');

const MODULES = ['nvidia', 'nvidia-uvm'];

/** The workload's libraries. Only confidential mode loads the last, so an ordinary GPU would not miss it. */
const LIBRARIES = ['cuda', 'nvidia-ml', 'nvidia-ptxjitcompiler', 'nvidia-nvvm', 'nvidia-pkcs11-openssl3'];
/** Newer drivers have these too. */
const NEWER_LIBRARIES = /^libnvidia-(gpucomp|nvvm70|tileiras|sandboxutils)\.so\./;

/** Before this branch, several confidential GPUs work only in Protected PCIe mode. */
const FIRST_BRANCH_WITHOUT_SWITCHES = 590;

/**
 * The driver's files by name, since its two sources lay them out differently. Links and 32-bit twins are left out.
 * @param {string} tree
 */
function filesOf(tree) {
  const paths = run('find', ['.', '-type', 'f', '-not', '-path', './32/*'], { cwd: tree }).match(/.+/g) ?? [];
  return new Map(paths.sort().map((path) => [basename(path), join(tree, path)]));
}

/**
 * @param {Source} source
 * @param {string} tree
 * @param {Packages} [recorded]
 */
function unpack(source, tree, recorded) {
  if (source !== 'debian') {
    // The file is a program, so it runs only once its hash is known.
    const found = sha256(source.file);
    if (found !== source.sha256)
      throw new UsageError(`--nvidia: expected the SHA-256 ${source.sha256}, found ${found}`);
    run('sh', [source.file, '--extract-only', '--target', basename(tree)], { cwd: dirname(tree) });
    return { modules: join(tree, 'kernel-open'), origin: { sha256: found } };
  }
  const debian = fetchDebian(DEBIAN, tree, recorded, aptOptionsFor('trixie', `${tree}.apt`));
  const modules = join(tree, 'usr/src', ...readdirSync(join(tree, 'usr/src')));
  return { modules, origin: { debian } };
}

/**
 * @param {Source} source
 * @param {number} gpus The fewest GPUs that the config asks for.
 * @param {string} tree
 * @param {Packages} [recorded]
 * @returns {Driver}
 */
export function fetchDriver(source, gpus, tree, recorded) {
  const { modules, origin } = unpack(source, tree, recorded);
  const [version] = [...filesOf(tree).keys()].flatMap((name) => name.match(/(?<=^libcuda\.so\.)\d+\.[\d.]+$/) ?? []);
  if (!version) throw new UsageError("--nvidia: found no libcuda.so; expected the .run file of NVIDIA's Linux driver");
  if (gpus > 1 && Number.parseInt(version, 10) < FIRST_BRANCH_WITHOUT_SWITCHES) {
    throw new UsageError(
      `attestation.gpus: with driver ${version}, ${gpus} GPUs need NVSwitches, which the image cannot run. ` +
        `Use one GPU, or Blackwells with driver ${FIRST_BRANCH_WITHOUT_SWITCHES} or later`,
    );
  }
  return { tree, modules, inputs: { version, ...origin } };
}

/**
 * Linux 6.12's updates gave `pci_resize_resource` a fourth argument: the BARs that may not be released.
 * A driver that knows of it has both forms of the call, and compiles only the right one.
 * @param {string} file
 */
function mendResizeCall(file) {
  write(file, readFileSync(file, 'utf8').replace(/(pci_resize_resource\(\w+, \w+, \w+)\)/g, '$1, 0)'));
}

/**
 * Returns a folder with the compiled modules.
 * @param {Driver} driver
 * @param {string} kernel The folder from `buildKernel`, whose name is the hash of its inputs.
 */
function buildModules({ modules, inputs }, kernel) {
  return cached('nvidia', [inputs, basename(kernel), sha256(join(HERE, 'nvidia.js'))], (out, work) => {
    // Both paths end up in the modules, so the compiler is told to leave out what they have in common.
    run('cp', ['-RT', modules, join(work, 'nvidia')]);
    run('cp', ['-aT', join(kernel, 'headers'), join(work, 'linux')]);
    mendResizeCall(join(work, 'nvidia/nvidia/nv-pci.c'));
    const variables = [`SYSSRC=${work}/linux`, `KCFLAGS=-ffile-prefix-map=${work}/=`];
    make(join(work, 'nvidia'), [...variables, `NV_KERNEL_MODULES=${MODULES.join(' ')}`, 'modules']);
    for (const name of MODULES) {
      run('strip', ['--strip-debug', '-o', join(out, `${name}.ko`), join(work, `nvidia/${name}.ko`)]);
    }
    // If the kernel lacks an algorithm, the driver compiles stubs, and fails only on a confidential GPU.
    if (!run('nm', ['--undefined-only', join(out, 'nvidia.ko')]).includes('crypto_alloc_aead')) {
      throw new Error("nvidia.ko was compiled without the kernel's cryptography, which confidential mode needs");
    }
  });
}

/**
 * Adds the driver to the root volume's tree. The workload sees only its folder `lib`.
 * @param {Driver} driver
 * @param {{ kernel: string, debian: string, root: string }} trees
 */
export function stageDriver(driver, { kernel, debian, root }) {
  const [target, files, { version }] = [join(root, 'opt/nvidia'), filesOf(driver.tree), driver.inputs];
  /** @param {string} name */
  function fileOf(name) {
    const path = files.get(name);
    if (!path) throw new UsageError(`--nvidia: driver ${version} has no ${name}`);
    return path;
  }
  /** @type {(path: string, folder: string) => void} */
  function addProgram(path, folder) {
    const name = basename(path);
    copy(path, join(target, folder, name), 0o755);
    const [soname = name] = run('objdump', ['-p', path]).match(/(?<=SONAME +)\S+/) ?? [];
    if (soname !== name) symlinkSync(name, join(target, folder, soname));
    copyLibraries(path, join(root, 'lib'), [...librariesOf(debian), dirname(path)]);
  }

  const newer = [...files.keys()].filter((name) => NEWER_LIBRARIES.test(name));
  for (const name of [...LIBRARIES.map((name) => `lib${name}.so.${version}`), ...newer])
    addProgram(fileOf(name), 'lib');
  // Triton links its kernels against this name.
  symlinkSync('libcuda.so.1', join(target, 'lib/libcuda.so'));
  addProgram(fileOf(`libnvidia-cfg.so.${version}`), 'daemon');
  addProgram(join(driver.tree, driver.inputs.debian ? 'usr/bin' : '', 'nvidia-persistenced'), 'daemon');
  // Hopper and Blackwell both use this file.
  copy(fileOf('gsp_ga10x.bin'), join(target, 'firmware/nvidia', version, 'gsp_ga10x.bin'));
  run('cp', ['-RT', buildModules(driver, kernel), join(target, 'modules')]);
}
