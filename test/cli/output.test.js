/** A command whose result was not written has not succeeded. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { CLI, run, scratch, teegate } from '../support/cli.js';

/** `"$@"` in the script is the command. */
async function inShell(script, args) {
  const cwd = scratch();
  await teegate(['keys', 'new-signer'], { cwd });
  return { cwd, ...(await run('sh', ['-c', script, 'sh', process.execPath, CLI, ...args], { cwd })) };
}

it
  .skipIf(!existsSync('/dev/full'))
  .each([
    [['keys', 'issue', '-n', '3']],
    [['keys', 'new-signer', '--out', 'second.json', '--json']],
    [['attest', '--simulate', 'tdx']],
  ])('%j fails on a full disk, and says so once', async (args) => {
  const { status, stderr } = await inShell('"$@" >/dev/full', args);
  expect(status).toBe(1);
  expect(stderr.match(/cannot write to standard output: ENOSPC/g)).toHaveLength(1);
});

it('fails if only a part of the result fits', async () => {
  const { status, stderr } = await inShell('ulimit -f 1; "$@" >out', ['attest', '--simulate', 'tdx']);
  expect([status, stderr]).toEqual([1, expect.stringContaining('cannot write to standard output: EFBIG')]);
});

it('adds to a file in its turn', async () => {
  const { status, cwd } = await inShell('(echo first; "$@"; echo last) >out', ['keys', 'issue', '-n', '2']);
  expect(status).toBe(0);
  expect(readFileSync(join(cwd, 'out'), 'utf8')).toMatch(/^first\n([\w-]{128}\n){2}last\n$/);
});

it('does not mind a reader that has seen enough', async () => {
  const { stdout, stderr } = await inShell('("$@"; echo $? >&2) | head -n 1', ['keys', 'issue', '-n', '5000']);
  expect([stdout.length, stderr]).toEqual([129, '0\n']);
});

it.each([[['--help']], [['connect', '--help']], [['--version']]])(
  '%j is quiet if its reader has gone',
  async (args) => {
    // The command starts only once a write to the pipe has failed.
    const { stderr } = await inShell('(while (echo) 2>&-; do :; done; "$@"; echo $? >&2) | true', args);
    expect(stderr).toBe('0\n');
  },
);
