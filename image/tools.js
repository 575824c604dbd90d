/** Running the builder's programs, and the file operations that every stage shares. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const HERE = dirname(fileURLToPath(import.meta.url));
export const CHECKOUT = dirname(HERE);

/** The time of every file in the image. Any value would do, as long as it never changes. */
export const EPOCH = 1_700_000_000;

/** A mistake in what was asked for, as opposed to a failure of the build. */
export class UsageError extends Error {}

/** The builder's `TEEGATE_*` variables are left out: they would make a config look unlike the one that boots. */
const ENVIRONMENT = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('TEEGATE_'))),
  PATH: `${process.env.PATH}:/usr/sbin:/sbin`,
  SOURCE_DATE_EPOCH: String(EPOCH),
  LC_ALL: 'C.UTF-8',
  TZ: 'UTC',
};

/** @typedef {{ cwd?: string, input?: string, env?: NodeJS.ProcessEnv }} RunOptions */

/**
 * Returns the program's output. No shell is involved.
 * @param {string} program
 * @param {(string | number)[]} args
 * @param {RunOptions & { alsoFine?: number, usageStatus?: number }} [options] The last two name statuses other than 0:
 * one that is no failure, and one that means a mistake of the user's.
 */
export function run(program, args, { env, alsoFine, usageStatus, ...options } = {}) {
  const { error, status, signal, stdout, stderr } = spawnSync(program, args.map(String), {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
    env: { ...ENVIRONMENT, ...env },
    ...options,
  });
  if (error && 'code' in error && error.code === 'ENOENT') {
    throw new UsageError(`${program} is not installed; docs/image.md lists what is needed`);
  }
  if (error) throw error;
  if (status === 0 || status === alsoFine) return stdout;
  if (status === usageStatus) throw new UsageError(stderr.trim());
  throw new Error(`${program} ended with ${status ?? signal}:\n${(stderr || stdout).trim().slice(-10_000)}`);
}

/** @type {(args: string[], options?: RunOptions) => string} */
export const teegate = (args, options) =>
  run(process.execPath, [join(CHECKOUT, 'dist/cli/main.js'), ...args], { ...options, usageStatus: 2 });

/** @param {string} path */
export const sha256 = (path) => run('sha256sum', ['--zero', '--', path]).slice(0, 64);

/** @param {string} text */
export const sha256OfText = (text) => createHash('sha256').update(text).digest('hex');

/**
 * @param {string} path
 * @param {string} content
 */
export function write(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

/**
 * @param {string} from
 * @param {string} to
 */
export function copy(from, to, mode = 0o644) {
  mkdirSync(dirname(to), { recursive: true });
  copyFileSync(from, to);
  chmodSync(to, mode);
}

/**
 * Returns a folder that is filled only once for the same inputs. It appears whole or not at all.
 * @param {string} name
 * @param {unknown} inputs Everything that can change the folder's bytes, as JSON.
 * @param {(out: string, work: string) => void} fill
 */
export function cached(name, inputs, fill) {
  const cache = resolve(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'teegate/image');
  const folder = join(cache, `${name}-${sha256OfText(JSON.stringify(inputs))}`);
  if (existsSync(folder)) return folder;
  console.error(`Compiling ${name}, which takes some minutes. It is kept in ${folder}`);
  mkdirSync(cache, { recursive: true });
  const work = mkdtempSync(join(cache, 'partial-'));
  try {
    mkdirSync(join(work, 'out'));
    fill(join(work, 'out'), work);
    // Another build may have finished the same work meanwhile.
    if (!existsSync(folder)) renameSync(join(work, 'out'), folder);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return folder;
}
