/** The kernel: Debian's source, with the config and the patches in kernel/. */
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { cached, copy, EPOCH, HERE, run, sha256, write } from './tools.js';

/** Debian 12's own kernel, 6.1, has no configfs-tsm. */
export const KERNEL_SOURCE = 'linux-source-6.12';

/** The packages whose versions can change compiled code. */
export const COMPILERS = ['binutils', 'gcc-12', 'gzip', 'make'];

const RECIPE = join(HERE, 'kernel');

/** These would otherwise name the builder and the time. NVIDIA's makefiles read the last two. */
const VARIABLES = [
  'PATH=/usr/bin:/bin',
  'LC_ALL=C',
  `KBUILD_BUILD_TIMESTAMP=${new Date(EPOCH * 1000).toUTCString()}`,
  'KBUILD_BUILD_VERSION=1',
  ...['KBUILD_BUILD_USER', 'KBUILD_BUILD_HOST', 'NV_BUILD_USER', 'NV_BUILD_HOST'].map((name) => `${name}=teegate`),
];

/**
 * Runs make with none of the builder's variables, any of which could become a compiler's flag.
 * @param {string} cwd
 * @param {string[]} args
 */
export const make = (cwd, args) =>
  run('env', ['-i', ...VARIABLES, 'make', '--silent', `--jobs=${availableParallelism()}`, ...args], { cwd });

/**
 * Kconfig drops a line in silence if its option is unknown, or depends on one that is off.
 * @param {string} wanted
 * @param {string} found
 */
export function ignoredLines(wanted, found) {
  const lines = wanted.match(/^CONFIG_.*/gm) ?? [];
  return lines.filter((line) =>
    line.endsWith('=n') ? found.includes(`\n${line.slice(0, -1)}`) : !found.includes(`\n${line}\n`),
  );
}

/**
 * Returns a folder with the kernel as `bzImage`, and with the `headers` against which modules are built.
 * @param {string} debian The tree into which the source's package was unpacked.
 * @param {unknown} compilers The versions of `COMPILERS`.
 */
export function buildKernel(debian, compilers) {
  const archive = join(debian, `usr/src/${KERNEL_SOURCE}.tar.xz`);
  const recipe = readdirSync(RECIPE).sort();
  const files = [archive, join(HERE, 'kernel.js'), ...recipe.map((name) => join(RECIPE, name))];

  return cached('linux', [files.map(sha256), compilers], (out, work) => {
    const tree = join(work, 'linux');
    mkdirSync(tree);
    run('tar', ['--extract', '--strip-components=1', '--file', archive], { cwd: tree });
    for (const name of recipe.filter((name) => name.endsWith('.patch'))) {
      run('patch', ['--strip=1', '--fuzz=0', '--force', '--input', join(RECIPE, name)], { cwd: tree });
    }
    const wanted = readFileSync(join(RECIPE, 'config'), 'utf8');
    write(join(tree, 'all.config'), wanted);
    make(tree, ['KCONFIG_ALLCONFIG=all.config', 'alldefconfig']);
    const ignored = ignoredLines(wanted, readFileSync(join(tree, '.config'), 'utf8'));
    if (ignored.length > 0) throw new Error(`these lines of image/kernel/config had no effect:\n${ignored.join('\n')}`);

    make(tree, ['bzImage', 'modules']);
    make(tree, ['run-command', 'KBUILD_RUN_COMMAND=scripts/package/install-extmod-build ../out/headers']);
    copy(join(tree, '.config'), join(out, 'headers/.config'));
    copy(join(tree, 'arch/x86/boot/bzImage'), join(out, 'bzImage'));
  });
}
