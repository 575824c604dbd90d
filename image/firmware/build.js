/**
 * Builds firmware that starts QEMU's `-kernel` and nothing else, from Debian's source of edk2.
 * Stock firmware lets the host run its own code under the expected measurements: see docs/measure.md.
 */
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { COMPILERS } from '../kernel.js';
import { debianMirrors, installedVersions } from '../packages.js';
import { cached, run, sha256, UsageError } from '../tools.js';

const SOURCE = {
  path: 'pool/main/e/edk2/edk2_2025.02.orig.tar.xz',
  sha256: 'b63b6053d6d89c74d9291f9e96fde1584be99e6fb9c169ba9511505129d6b049',
};
const RECIPE = fileURLToPath(import.meta.url);
const PATCH = fileURLToPath(new URL('kernel-only.patch', import.meta.url));

const TARGETS = new Map([
  ['snp', { description: 'OvmfPkg/AmdSev/AmdSevX64', output: 'Build/AmdSev' }],
  ['tdx', { description: 'OvmfPkg/IntelTdx/IntelTdxX64', output: 'Build/IntelTdx' }],
]);

/** Parts of the paths of the modules that are left out. */
const LEFT_OUT = [
  // The host could store variables that name a driver to run.
  'QemuFlashFvbServices',
  // systemd's stub, from 254, adds the host's SMBIOS strings to the command line unless CPUID shows it a TEE.
  'SmbiosPlatformDxe',
  // Other programs to start, and what would read the host's disks, keyboards and screens.
  ...['Grub', 'UiApp', 'EbcDxe', 'FatPkg', 'VirtioFs', 'VirtioBlk', 'Scsi', 'Sata', '/Ata/', 'NvmExpress'],
  ...['DiskIo', 'Partition', 'RamDisk', 'Udf', '/Usb/', 'hciDxe', 'Ps2', 'QemuVideo', 'QemuRamfb', 'VirtioGpu'],
];

/** Debian's source lacks these folders. The build wants them to exist, and reads nothing from them. */
const UNUSED_FOLDERS = [
  'MdeModulePkg/Library/BrotliCustomDecompressLib/brotli/c/include',
  'MdePkg/Library/MipiSysTLib/mipisyst/library/include',
  'CryptoPkg/Library/MbedTlsLib/mbedtls/include/mbedtls',
  'CryptoPkg/Library/MbedTlsLib/mbedtls/library',
  'SecurityPkg/DeviceSecurity/SpdmLib/libspdm/include',
];
const BUILD_TOOLS = 'APPLICATIONS=VfrCompile GenFfs GenFv GenFw GenSec LzmaCompress';

/** @param {string} path @param {(line: string) => boolean} [isKept] */
function rewriteWithUnixLines(path, isKept = () => true) {
  writeFileSync(path, readFileSync(path, 'latin1').split('\r\n').filter(isKept).join('\n'), 'latin1');
}

/** @param {string} tree */
function unpack(tree) {
  const archive = join(tree, 'source.tar.xz');
  const url = `${debianMirrors()[0]}${SOURCE.path}`;
  run('curl', ['--fail', '--silent', '--show-error', '--location', '--output', archive, url]);
  const found = sha256(archive);
  if (found !== SOURCE.sha256) throw new Error(`${url}: expected the SHA-256 ${SOURCE.sha256}, found ${found}`);
  run('tar', ['--extract', '--file', archive, '--directory', tree, '--strip-components=1']);
  for (const folder of UNUSED_FOLDERS) mkdirSync(join(tree, folder), { recursive: true });
}

/** @param {string} tree @param {string} description */
function patch(tree, description) {
  /** @param {string} line */
  const isKept = (line) =>
    !(/\.inf$|PREBUILD/.test(line) && /^[^|]*$/.test(line) && LEFT_OUT.some((part) => line.includes(part)));
  for (const ending of ['dsc', 'fdf']) rewriteWithUnixLines(join(tree, `${description}.${ending}`), isKept);
  for (const [, path] of readFileSync(PATCH, 'utf8').matchAll(/^--- a\/(.+)$/gm))
    rewriteWithUnixLines(`${tree}/${path}`);
  run('patch', ['--strip=1', '--fuzz=0', '--directory', tree, '--input', PATCH]);
}

/** @param {string} tree @param {string} description */
function compile(tree, description) {
  const jobs = availableParallelism();
  const options = { cwd: tree, env: { PYTHON_COMMAND: '/usr/bin/python3', PYTHONHASHSEED: '0' } };
  run('make', ['--directory=BaseTools/Source/C', `--jobs=${jobs}`, BUILD_TOOLS], options);
  // With a TPM, which the host would supply, Linux measures its command line there and not into RTMR2.
  const without = ['TPM1_ENABLE', 'TPM2_ENABLE', 'BUILD_SHELL'].flatMap((name) => ['-D', `${name}=FALSE`]);
  const flags = ['-p', `${description}.dsc`, '-a', 'X64', '-t', 'GCC5', '-b', 'RELEASE', '-n', jobs, ...without];
  run('bash', ['-c', `. ./edksetup.sh && build ${flags.join(' ')}`], options);
}

/** @param {string[]} args */
function main([platform = '', out, ...rest]) {
  const target = TARGETS.get(platform);
  if (!target || !out || rest.length > 0) throw new UsageError('Usage: node image/firmware/build.js snp|tdx OVMF.fd');
  const inputs = [[RECIPE, PATCH].map(sha256), installedVersions([...COMPILERS, 'acpica-tools', 'nasm'])];
  const folder = cached(`firmware-${platform}`, inputs, (result, tree) => {
    unpack(tree);
    patch(tree, target.description);
    compile(tree, target.description);
    copyFileSync(join(tree, target.output, 'RELEASE_GCC5/FV/OVMF.fd'), join(result, 'OVMF.fd'));
  });
  copyFileSync(join(folder, 'OVMF.fd'), out);
  console.log(`${sha256(out)}  ${out}`);
}

try {
  main(process.argv.slice(2));
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}
