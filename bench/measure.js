/** `teegate measure` on a 2 GiB initrd, against `openssl dgst` making the same passes over the same file. */
import { mkdtempSync, rmSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { EIF_SECTIONS, eifParts, filler, firmware, KERNEL, ukiParts } from '../test/measure/files.js';
import { interleave, load, printTable, printTarget, ratio } from './lab.js';

const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const INITRD = Array(2048).fill(filler(2 ** 20));
const ROUNDS = 3;

/** The arguments that come before the large file, its content, and the hash of each pass over it. */
const CASES = [
  ['snp --ovmf OVMF.fd --vcpus 4 --vcpu-type EPYC-v4 --kernel vmlinuz --initrd', () => INITRD, 'sha256', 1],
  ['tdx --ovmf OVMF.fd --kernel vmlinuz --unpatched-kernel --initrd', () => INITRD, 'sha384', 1],
  ['uki', () => ukiParts({ '.initrd': INITRD }), 'sha256', 2],
  ['eif', () => eifParts([...EIF_SECTIONS, [3, INITRD]]), 'sha384', 2],
];

/** GNU time reports on the whole process, with its start-up. */
async function timed(folder, command) {
  const script = 'cd "$0" && env time -f "%e %U %S %M" "$@" 2>&1 >/dev/null';
  const [seconds, user, system, kibibytes] = (await load('sh', '-c', script, folder, ...command))
    .split(' ')
    .map(Number);
  return { seconds, cpu: user + system, megabytes: (kibibytes * 1024) / 1e6 };
}

async function race(folder, [line, content, hash, passes]) {
  await writeFile(join(folder, 'large'), content());
  const commands = [
    [process.execPath, CLI, 'measure', ...line.split(' '), 'large'],
    ['openssl', 'dgst', `-${hash}`, ...Array(passes).fill('large')],
  ];
  const [ours, peer] = await interleave(commands, ROUNDS, (command) => timed(folder, command));
  const row = (name, { seconds, cpu, megabytes }) => [name, seconds.toFixed(2), cpu.toFixed(2), megabytes.toFixed(0)];
  printTable(`measure ${line.split(' ')[0]}, 2 GiB, ${passes} × ${hash}: medians of ${ROUNDS} rounds`, [
    ['', 'seconds', 'CPU seconds', 'peak MB'],
    row('teegate', ours),
    row('openssl dgst', peer),
  ]);
  printTarget("Time, as a ratio to openssl's", ratio('seconds', ours, peer), 'at most', 1.5);
  printTarget("CPU time, as a ratio to openssl's", ratio('cpu', ours, peer), 'at most', 1.5);
  printTarget('Peak memory in MB', ours.megabytes, 'at most', 200);
}

export async function run() {
  const folder = mkdtempSync(join(tmpdir(), 'teegate-bench-'));
  try {
    await writeFile(join(folder, 'OVMF.fd'), firmware());
    await writeFile(join(folder, 'vmlinuz'), KERNEL);
    for (const one of CASES) await race(folder, one);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
