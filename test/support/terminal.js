/** A reader's terminal: an empty folder, with teegate installed, where blocks of the manual run as they are printed. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { CLI, run, scratch } from './cli.js';
import { eventually } from './gate.js';
import { ROOT } from './needs.js';
import { NO_JOB } from './witness.js';

/** Sigstore's identity and issuer are compared as text, and never fetched. */
const OUTSIDE_URL = /(?<!--(?:identity|issuer) )https?:\/\/(?!127\.0\.0\.1:)\S+/;

export const quote = (word) => `'${word.replaceAll("'", "'\\''")}'`;

function put(path, content, mode) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

/** Refuses a command that the test has not listed, since its defaults may lead to a vendor's service. */
function commandWith(flags) {
  const cases = Object.entries(flags).map(([command, added]) => {
    const more = added.map(quote).join(' ');
    // What ends a `connect` command may belong to the program that it runs.
    const [before, words] = command === 'connect' ? ['shift; ', `connect ${more} "$@"`] : ['', `"$@" ${more}`];
    return `${quote(`${command} `)}*) ${before}exec node ${quote(CLI)} ${words} ;;`;
  });
  return ['case "$* " in', ...cases, '*) echo "the test does not expect: teegate $*" >&2; exit 99 ;;', 'esac'].join(
    '\n',
  );
}

/** The built package, under its own export map. Each function in `options` has those added to its last argument. */
function installLibrary(folder, options) {
  const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json')));
  const entries = Object.keys(exports).filter((entry) => !entry.endsWith('.json'));
  const files = Object.fromEntries(entries.map((entry, index) => [entry, `./${index}.js`]));
  put(join(folder, 'package.json'), JSON.stringify({ type: 'module', exports: files }));
  for (const entry of entries) {
    const built = JSON.stringify(pathToFileURL(join(ROOT, exports[entry].default ?? exports[entry])));
    const wrappers = Object.entries(options[join('teegate', entry)] ?? {}).map(
      ([name, added]) =>
        `export const ${name} = (...args) => built.${name}(...args.slice(0, -1), { ...args.at(-1), ...${JSON.stringify(added)} });`,
    );
    put(
      join(folder, files[entry]),
      [`import * as built from ${built};`, `export * from ${built};`, ...wrappers].join('\n'),
    );
  }
}

/**
 * A block's text changes only by `swap`, which maps its hosts, ports, file names and placeholders to the test's.
 * What a stand-in needs beyond that, such as `--allow-simulated`, is added out of the text's sight: `flags` maps each
 * teegate command to more flags, and `options` maps an entry point's functions to more options.
 * `programs` maps other commands to shell scripts.
 */
export function openTerminal({ swap = {}, flags = {}, options = {}, programs = {}, files = {}, env: variables } = {}) {
  const [cwd, bin] = [scratch(), scratch()];
  for (const [name, content] of Object.entries(files)) put(join(cwd, name), content);
  for (const [name, script] of Object.entries({ ...programs, teegate: commandWith(flags) })) {
    put(join(bin, name), `#!/bin/sh\n${script}\n`, 0o755);
  }
  installLibrary(join(cwd, 'node_modules/teegate'), options);
  for (const name of ['openai', 'yaml']) symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  const env = {
    ...NO_JOB,
    PATH: `${bin}:${dirname(process.execPath)}:${process.env.PATH}`,
    XDG_CACHE_HOME: scratch(),
    TEEGATE_LISTEN_HOST: '127.0.0.1',
    FORCE_COLOR: '0',
    no_proxy: '*',
    ...variables,
  };

  function textOf(block) {
    block.used = true;
    // One pass, so that a port that was swapped in is not swapped again.
    const pattern = Object.keys(swap).map((text) => text.replace(/[^\w<>:-]/g, '\\$&'));
    const text =
      pattern.length > 0 ? block.code.replace(RegExp(pattern.join('|'), 'g'), (found) => swap[found]) : block.code;
    expect(text).not.toMatch(OUTSIDE_URL);
    return text;
  }

  const commandOf = (block) =>
    block.language === 'js'
      ? [process.execPath, ['--input-type=module', '-e', textOf(block)]]
      : ['sh', ['-ec', textOf(block)]];

  /** Resolves to the exit status and the output. `more` holds more variables, and `folder` is another place to run. */
  const attempt = (block, more, folder = cwd) => run(...commandOf(block), { cwd: folder, env: { ...env, ...more } });

  /** Resolves to the standard output of a block that must succeed. */
  async function succeed(block, more, folder) {
    const { status, stdout, stderr } = await attempt(block, more, folder);
    expect(status, stdout + stderr).toBe(0);
    return stdout;
  }

  /** Leaves a block running until the test ends, and resolves to its output once that matches `ready`. */
  async function start(block, ready) {
    const child = spawn(...commandOf(block), { cwd, env: { ...process.env, ...env }, detached: true });
    const closed = once(child, 'close');
    onTestFinished(() => child.exitCode === null && process.kill(-child.pid, 'SIGKILL') && closed);
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        output += text;
      });
    }
    await eventually(() => output).toMatch(ready);
    return output;
  }

  return {
    attempt,
    run: succeed,
    start,
    save: (name, block) => put(join(cwd, name), textOf(block)),
    write: (name, content) => put(join(cwd, name), content),
    read: (name) => readFileSync(join(cwd, name), 'utf8'),
  };
}
