import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, it } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Evidence from real hardware, kept beside the checkout. */
export const FIXTURES = join(ROOT, '../shared/fixtures');

export function which(program) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin', '/sbin'];
  return folders.map((folder) => join(folder, program)).find((path) => existsSync(path));
}

function has(need) {
  if (need === 'TEST_INSTALL') return Boolean(process.env.CI || process.env.TEST_INSTALL);
  if (need === 'TEST_IMAGE') return Boolean(process.env.TEST_IMAGE);
  return need.startsWith('/') ? existsSync(need) : Boolean(which(need));
}

/**
 * A `describe` for tests that need programs (by name), files (by absolute path), or leave to install from a registry
 * (`TEST_INSTALL`). Without them it skips visibly, or fails when `CI` is set.
 * `TEST_IMAGE` marks the tests that compile a kernel or firmware. They run only if it is set, as in `.ci/image`.
 */
export function describeWith(needs, title, body) {
  if (needs.includes('TEST_IMAGE') && !has('TEST_IMAGE')) return it.skip(`${title} (runs in .ci/image)`);
  const missing = needs.filter((need) => !has(need));
  if (missing.length === 0) return describe(title, body);
  const reason = `${title} (needs ${missing.join(', ')})`;
  if (!process.env.CI) return it.skip(reason);
  return it(reason, () => {
    throw new Error(`missing in CI: ${missing.join(', ')}`);
  });
}
