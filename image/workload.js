/** The operator's program and model, as trees that are ready to become volumes. */
import { existsSync, lstatSync, mkdirSync, rmSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { run, UsageError, write } from './tools.js';

const BY_DIGEST = /^[a-z\d][\w./:-]*@(sha256:[\da-f]{64})$/;
const ENVIRONMENT = ['PATH=/usr/local/bin:/usr/bin:/bin', 'HOME=/tmp', 'USER=nobody'];

/** Where an OCI image of any common distribution has the library that NVIDIA's driver loads in confidential mode. */
const LIBCRYPTO = ['usr/lib/x86_64-linux-gnu', 'usr/lib64', 'usr/lib'].map((folder) => `${folder}/libcrypto.so.3`);

/** @param {string} path */
const isFolder = (path) => statSync(path, { throwIfNoEntry: false })?.isDirectory();

/**
 * Replaces whatever an image has at `path`, so that none of its links is followed on the builder.
 * @param {string} path
 */
function emptyFolder(path) {
  rmSync(path, { recursive: true, force: true });
  mkdirSync(path);
}

/**
 * skopeo checks the manifest against the digest, and each layer against the manifest.
 * @param {string} name
 * @param {string} tree
 * @returns {{ Env?: string[], WorkingDir?: string }}
 */
function unpackImage(name, tree) {
  const layout = `${tree}.oci:image`;
  run('skopeo', ['--override-os=linux', '--override-arch=amd64', 'copy', `docker://${name}`, `oci:${layout}`]);
  const { architecture, config } = JSON.parse(run('skopeo', ['inspect', '--config', `oci:${layout}`]));
  if (architecture !== 'amd64') throw new UsageError(`${name}: expected an image for amd64, found ${architecture}`);
  run('umoci', ['raw', 'unpack', '--rootless', '--image', layout, tree]);
  rmSync(`${tree}.oci`, { recursive: true });
  run('chmod', ['-R', 'u+rwX', tree]);

  for (const folder of ['dev', 'model', 'proc', 'sys', 'tmp']) emptyFolder(join(tree, folder));
  if (!lstatSync(join(tree, 'etc'), { throwIfNoEntry: false })?.isDirectory()) emptyFolder(join(tree, 'etc'));
  rmSync(join(tree, 'etc/hosts'), { recursive: true, force: true });
  write(join(tree, 'etc/hosts'), '127.0.0.1 localhost\n');
  return config ?? {};
}

/**
 * The driver's libraries come first, since CUDA's images hold stubs of the same names.
 * @param {string[]} environment
 */
function withDriver(environment) {
  const theirs = environment.findLast((entry) => entry.startsWith('LD_LIBRARY_PATH='))?.replace(/^\w+=/, '');
  return [...environment, `LD_LIBRARY_PATH=/nvidia${theirs ? `:${theirs}` : ''}`];
}

/**
 * Returns how the workload is to be started.
 * @param {Pick<import('./flags.js').Flags, 'workload' | 'env' | 'nvidia'>} flags
 * @param {string} tree
 * @returns {{ digest?: string, folder: string, environment: string[] }}
 */
export function stageWorkload({ workload, env, nvidia }, tree) {
  /** @param {string[]} own */
  function environmentOf(own) {
    const all = [...ENVIRONMENT, ...own, ...env];
    return nvidia ? withDriver(all) : all;
  }
  if (isFolder(workload)) {
    if (existsSync(join(workload, 'signer.json'))) {
      throw new UsageError(`--workload: move signer.json out of ${workload}, since the host can read the image`);
    }
    run('cp', ['-RPT', '--reflink=auto', `${resolve(workload)}/.`, tree]);
    return { folder: '/workload', environment: environmentOf([]) };
  }
  const digest = BY_DIGEST.exec(workload)?.[1];
  if (!digest) throw new UsageError(`--workload: expected a folder or REGISTRY/NAME@sha256:HEX, found "${workload}"`);
  const { Env, WorkingDir } = unpackImage(workload, tree);
  if (nvidia) {
    if (!LIBCRYPTO.some((path) => lstatSync(join(tree, path), { throwIfNoEntry: false }))) {
      throw new UsageError(`${workload} has no libcrypto.so.3, which a confidential GPU needs: add OpenSSL 3 to it`);
    }
    emptyFolder(join(tree, 'nvidia'));
  }
  return { digest, folder: WorkingDir || '/', environment: environmentOf(Env ?? []) };
}

/**
 * Links are followed, since a model in a Hugging Face cache consists of them.
 * @param {string} folder
 * @param {string} tree
 */
export function stageModel(folder, tree) {
  if (!isFolder(folder)) throw new UsageError(`--model: expected a folder, found "${folder}"`);
  run('cp', ['-RLT', '--reflink=auto', resolve(folder), tree]);
}
