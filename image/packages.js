/** Fetches the image's software with the builder's own apt, micromamba and npm. No package's scripts are run. */
import { cpSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT, HERE, run, sha256, sha256OfText, write } from './tools.js';

/** @typedef {Record<string, { version: string, sha256: string }>} Packages */

const SOURCES = ['package.json', 'package-lock.json', 'tsconfig.json', 'scripts', 'src'];

/** The addresses from which the builder's apt takes Debian's packages. */
export function debianMirrors() {
  const mirrors = run('apt-get', ['indextargets', '--format', '$(REPO_URI)', 'Label: Debian']).match(/.+/g);
  if (!mirrors) throw new Error('apt knows no mirror of Debian: run "apt-get update" on Debian 12');
  return [...new Set(mirrors)];
}

/**
 * Returns apt's options for another suite on the builder's own mirrors. The builder's lists stay as they are.
 * @param {string} suite
 * @param {string} folder A new folder for that suite's lists.
 */
export function aptOptionsFor(suite, folder) {
  const key = '[arch=amd64 signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]';
  const lines = debianMirrors().map((mirror) => `deb ${key} ${mirror} ${suite} contrib non-free non-free-firmware\n`);
  write(join(folder, 'sources.list'), lines.join(''));
  mkdirSync(join(folder, 'lists/partial'), { recursive: true });
  const options = [
    `Dir::Etc::SourceList=${folder}/sources.list`,
    'Dir::Etc::SourceParts=-',
    `Dir::State::Lists=${folder}/lists`,
    'Dir::State::Status=/dev/null',
    `Dir::Cache=${folder}`,
  ].flatMap((option) => ['-o', option]);
  run('apt-get', [...options, 'update', '-qq', '--error-on=any']);
  return options;
}

/**
 * Unpacks the newest packages into `tree`, or else those of `recorded`. Returns each one's version and hash.
 * @param {string[]} names
 * @param {string} tree
 * @param {Packages} [recorded]
 * @param {string[]} [options] For apt.
 * @returns {Packages}
 */
export function fetchDebian(names, tree, recorded, options = []) {
  const cwd = `${tree}.debs`;
  mkdirSync(cwd);
  const wanted = names.map((name) => (recorded?.[name] ? `${name}=${recorded[name].version}` : name));
  run('apt-get', [...options, 'download', '-qq', '--', ...wanted], { cwd });
  const entries = readdirSync(cwd).map((file) => {
    const path = join(cwd, file);
    const [name, version] = run('dpkg-deb', ['--show', path]).trim().split('\t');
    run('dpkg-deb', ['--extract', path, tree]);
    return [name, { version, sha256: sha256(path) }];
  });
  return Object.fromEntries(entries);
}

/**
 * @param {string} prefix
 * @returns {Packages}
 */
export function fetchNode(prefix) {
  const locked = [...readFileSync(join(HERE, 'node.lock'), 'utf8').matchAll(/^(\w{64}) +(\S+)/gm)];
  // OpenSSL has its prefix written into it, which would otherwise be the temporary folder.
  const flags = ['--yes', '--quiet', '--no-deps', '--always-copy', '--relocate-prefix', '/opt/node'];
  const specs = locked.map(([, , spec = '']) => spec);
  run('micromamba', ['create', ...flags, '-p', prefix, '--override-channels', '-c', 'conda-forge', ...specs]);
  const entries = locked.map(([, expected, spec = '']) => {
    const installed = join(prefix, 'conda-meta', `${spec.replaceAll('=', '-')}.json`);
    const { name, version, build, sha256: found } = JSON.parse(readFileSync(installed, 'utf8'));
    if (found !== expected) throw new Error(`${spec}: expected the SHA-256 ${expected}, found ${found}`);
    return [name, { version: `${version}=${build}`, sha256: found }];
  });
  return Object.fromEntries(entries);
}

/**
 * Compiles the gate afresh, since the checkout's `dist` may be older than its source.
 * @param {string} cwd
 */
export function buildGate(cwd) {
  for (const name of SOURCES) cpSync(join(CHECKOUT, name), join(cwd, name), { recursive: true });
  const flags = ['--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund', '--include=optional'];
  run('npm', ['ci', '--include=dev', ...flags], { cwd });
  run('npm', ['run', 'build'], { cwd });
  run('npm', ['prune', '--omit=dev', ...flags], { cwd });

  const { packages } = JSON.parse(readFileSync(join(cwd, 'node_modules/.package-lock.json'), 'utf8'));
  // npm's own notes name the builder's registry.
  run('rm', ['-rf', 'node_modules/.package-lock.json', ...SOURCES.slice(1)], { cwd });
  const entries = Object.entries(packages).map(([path, { version, integrity }]) => [path, { version, integrity }]);
  return Object.fromEntries(entries);
}

/**
 * The versions of the builder's own packages.
 * @param {string[]} names
 * @returns {Record<string, string>}
 */
export function installedVersions(names) {
  const lines = run('dpkg-query', ['--show', ...names]).match(/.+/g) ?? [];
  return Object.fromEntries(lines.map((line) => line.split('\t')));
}

/**
 * What else can change the image's bytes: the source, and the programs that compile it and write its formats.
 * @param {Record<string, string>} compilers
 */
export function describeBuilder(compilers) {
  const filter = ['-type', 'f', '-not', '-path', 'image/example/*'];
  const names = run('find', [...SOURCES, 'image', ...filter], { cwd: CHECKOUT });
  const sums = run('sha256sum', names.trim().split('\n').sort(), { cwd: CHECKOUT });
  const { version } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
  const tools = installedVersions(['cpio', 'cryptsetup-bin', 'dosfstools', 'erofs-utils', 'gdisk', 'mtools']);
  return {
    teegate: { version, sha256: sha256OfText(sums) },
    builder: { ...compilers, ...tools, npm: run('npm', ['--version']).trim() },
  };
}
