import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ROOT } from './needs.js';

export const CLI = join(ROOT, 'dist/cli/main.js');

/** Runs a program to its end. */
export function run(program, args, { input, env, cwd } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(program, args, { cwd, env: { ...process.env, ...env } });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr']) {
      child[name].setEncoding('utf8').on('data', (text) => {
        output[name] += text;
      });
    }
    child.on('error', reject).on('close', (status) => resolve({ status, ...output }));
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Runs the built command to its end. */
export function teegate(args, options) {
  return run(process.execPath, [CLI, ...args], options);
}

/** A folder that is removed when the current test ends. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'teegate-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
