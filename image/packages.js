/** Fetches the image's software with the builder's own apt, micromamba and npm. No package's scripts are run. */
import { cpSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT, HERE, run, sha256 } from './tools.js';

/** Debian 12's own kernel, 6.1, has no configfs-tsm. */
const KERNEL = 'linux-image-6.12-cloud-amd64';

/** Each program's package, with those of the libraries that no earlier line has. */
const DEBIAN = `
  systemd-boot-efi
  busybox-static
  dmsetup libc6 libdevmapper1.02.1 libpcre2-8-0 libselinux1 libudev1
  nftables libbsd0 libedit2 libgmp10 libjansson4 libmd0 libmnl0 libnftables1 libnftnl11 libtinfo6 libxtables12
  util-linux libcap-ng0
  bubblewrap libcap2`.match(/\S+/g);

function newestKernel() {
  const name = /Depends: (linux-image-\S+)/.exec(run('apt-cache', ['depends', KERNEL]))?.[1];
  if (!name) throw new Error(`apt does not know ${KERNEL}: build on Debian 12 with its security updates`);
  return name;
}

/** Unpacks the newest packages into `tree`, or else those of `recorded`. Returns each one's version and hash. */
export function fetchDebian(tree, recorded) {
  const cwd = `${tree}.debs`;
  mkdirSync(cwd);
  const wanted = recorded
    ? Object.entries(recorded).map(([name, { version }]) => `${name}=${version}`)
    : [newestKernel(), ...DEBIAN];
  run('apt-get', ['download', '-qq', '--', ...wanted], { cwd });
  const entries = readdirSync(cwd).map((file) => {
    const path = join(cwd, file);
    const [name, version] = run('dpkg-deb', ['--show', path]).trim().split('\t');
    run('dpkg-deb', ['--extract', path, tree]);
    return [name, { version, sha256: sha256(path) }];
  });
  return Object.fromEntries(entries);
}

export function fetchNode(prefix) {
  const locked = [...readFileSync(join(HERE, 'node.lock'), 'utf8').matchAll(/^(\w{64}) +(\S+)/gm)];
  // OpenSSL has its prefix written into it, which would otherwise be the temporary folder.
  const flags = ['--yes', '--quiet', '--no-deps', '--always-copy', '--relocate-prefix', '/opt/node'];
  const specs = locked.map(([, , spec]) => spec);
  run('micromamba', ['create', ...flags, '-p', prefix, '--override-channels', '-c', 'conda-forge', ...specs]);
  const entries = locked.map(([, expected, spec]) => {
    const installed = join(prefix, 'conda-meta', `${spec.replaceAll('=', '-')}.json`);
    const { name, version, build, sha256: found } = JSON.parse(readFileSync(installed));
    if (found !== expected) throw new Error(`${spec}: expected the SHA-256 ${expected}, found ${found}`);
    return [name, { version: `${version}=${build}`, sha256: found }];
  });
  return Object.fromEntries(entries);
}

/** Compiles the gate afresh, since the checkout's `dist` may be older than its source. */
export function buildGate(cwd) {
  const sources = ['package.json', 'package-lock.json', 'tsconfig.json', 'scripts', 'src'];
  for (const name of sources) cpSync(join(CHECKOUT, name), join(cwd, name), { recursive: true });
  const flags = ['--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund', '--include=optional'];
  run('npm', ['ci', '--include=dev', ...flags], { cwd });
  run('npm', ['run', 'build'], { cwd });
  run('npm', ['prune', '--omit=dev', ...flags], { cwd });

  const { packages } = JSON.parse(readFileSync(join(cwd, 'node_modules/.package-lock.json')));
  // npm's own notes name the builder's registry.
  run('rm', ['-rf', 'node_modules/.package-lock.json', ...sources.slice(1)], { cwd });
  const entries = Object.entries(packages).map(([path, { version, integrity }]) => [path, { version, integrity }]);
  return Object.fromEntries(entries);
}

/** What else can change the image's bytes: the source, and the programs that write its formats. */
export function describeBuilder() {
  const sources = ['package.json', 'package-lock.json', 'tsconfig.json', 'scripts', 'src', 'image'];
  const names = run('find', [...sources, '-type', 'f', '-not', '-path', 'image/example/*'], { cwd: CHECKOUT });
  const sums = run('sha256sum', names.trim().split('\n').sort(), { cwd: CHECKOUT });
  const { version } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json')));
  const tools = ['binutils', 'cpio', 'cryptsetup-bin', 'dosfstools', 'erofs-utils', 'gdisk', 'gzip', 'kmod', 'mtools'];
  const installed = run('dpkg-query', ['--show', ...tools]).match(/.+/g);
  return {
    teegate: { version, sha256: run('sha256sum', [], { input: sums }).slice(0, 64) },
    builder: {
      ...Object.fromEntries(installed.map((line) => line.split('\t'))),
      npm: run('npm', ['--version']).trim(),
    },
  };
}
