/** Printing that is safe for a terminal. Every command may load this, so it imports nothing large. */

import { fstatSync, writeFileSync } from 'node:fs';
import { codeOf, messageOf } from '../../util/errors.ts';
import { type Log, silentLog } from '../../util/log.ts';
import { printable } from '../../util/text.ts';

const STDOUT = 1;

let isBroken = false;

/** A reader that has seen enough, as `head` has, is no failure. A full disk is, whatever else the command does. */
function onOutputError(error: unknown): void {
  if (isBroken) return;
  isBroken = true;
  if (codeOf(error) === 'EPIPE') return;
  note(`cannot write to standard output: ${messageOf(error)}`);
  process.on('exit', () => {
    process.exitCode ||= 1;
  });
}

/** Writes a line of the result. `console.log` would hide a failed write, and `process.stdout` a short write to a file. */
export function print(line: string): void {
  if (isBroken) return;
  try {
    if (fstatSync(STDOUT).isFile()) writeFileSync(STDOUT, `${line}\n`);
    else process.stdout.off('error', onOutputError).on('error', onOutputError).write(`${line}\n`);
  } catch (error) {
    onOutputError(error);
  }
}

/** Aligns rows of cells, and makes each cell safe for a terminal. */
export function table(rows: string[][], indent = '  '): string[] {
  const safe = rows.map((row) => row.map(printable));
  const width = (column: number): number => safe.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = (safe[0] ?? []).slice(0, -1).map((_, column) => Math.min(width(column), 48));
  return safe.map((row) => (indent + row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ')).trimEnd());
}

/** JSON that is safe for a terminal too: `JSON.stringify` leaves C1 controls and bidirectional marks as they are. */
export function printJson(value: unknown, indent = 2): void {
  const escaped = (char: string): string =>
    char
      .split('')
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
      .join('');
  print(JSON.stringify(value, null, indent).replace(/[\u007f-\u009f\p{Cf}\p{Zl}\p{Zp}]/gu, escaped));
}

/** Says one line on standard error, apart from the result. */
export function note(line: string): void {
  console.error(`teegate: ${printable(line)}`);
}

function warn({ error, detail }: Record<string, unknown>, message: string): void {
  note([message, error ?? detail].filter(Boolean).join(': '));
}

/** A command has no log, so what goes wrong without stopping it becomes a note. */
export const noteLog: Log = { ...silentLog, warn, error: warn };
