/** The names of CPUs, against their signatures. */
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, it, onTestFinished } from 'vitest';
import { measureSnp } from '../../src/measure/index.ts';
import { run, scratch, teegate } from '../support/cli.js';
import { describeWith } from '../support/needs.js';
import { firmware } from './files.js';

const QEMU = 'qemu-system-x86_64';
const ovmf = firmware();
const digestOf = (cpu) => measureSnp({ ovmf, vcpus: 2, ...cpu }).launch_digest;

/** As in AMD's Programmer's Manual, volume 3, E.3.2. Every family here is 15 or more. */
const signatureOf = ({ family, model, stepping }) =>
  ((family - 15) << 20) | ((model >> 4) << 16) | 0xf00 | ((model & 15) << 4) | stepping;

it.each([
  ['EPYC-v5', 23, 1, 2],
  ['EPYC-Rome-v5', 23, 49, 0],
  ['EPYC-Milan-v4', 25, 1, 1],
  ['EPYC-Genoa-v3', 25, 17, 0],
  ['EPYC-Turin-v1', 26, 0, 0],
  ['epyc-turin-v2', 26, 0, 0],
])('%s is family %i, model %i and stepping %i', (vcpuType, family, model, stepping) => {
  expect(digestOf({ vcpuType })).toBe(digestOf({ vcpuSig: signatureOf({ family, model, stepping }) }));
});

it.each(['0xA10F11', 'a10f11'])('--vcpu-sig %s measures a CPU that has no name', async (hex) => {
  const cwd = scratch();
  writeFileSync(join(cwd, 'OVMF.fd'), ovmf);
  const { stdout } = await teegate(`measure snp --ovmf OVMF.fd --vcpus 2 --vcpu-sig ${hex}`.split(' '), { cwd });
  expect(stdout).toContain(digestOf({ vcpuSig: 0xa10f11 }));
  expect(stdout).not.toContain(digestOf({ vcpuType: 'EPYC-Genoa' }));
});

describeWith([QEMU], 'the installed QEMU', () => {
  it('gives each of its AMD models the signature that is measured', async () => {
    const names = (await run(QEMU, ['-cpu', 'help'])).stdout.match(/(?<=^(x86)? +)(EPYC|Opteron|phenom)\S*/gm);
    expect(names).toContain('EPYC-Milan-v1');
    const commands = [
      { execute: 'qmp_capabilities' },
      ...names.map((name) => ({ execute: 'query-cpu-model-expansion', arguments: { type: 'full', model: { name } } })),
    ];
    const child = spawn(QEMU, '-machine none -accel tcg -nodefaults -display none -qmp stdio'.split(' '));
    onTestFinished(() => child.kill());
    child.stdin.write(commands.map((command) => `${JSON.stringify(command)}\n`).join(''));
    const replies = [];
    // The first two lines are the greeting and the reply to qmp_capabilities.
    for await (const line of createInterface(child.stdout)) if (replies.push(JSON.parse(line)) > commands.length) break;
    const cpus = replies.slice(2).map((reply) => reply.return.model.props);
    expect(names.map((vcpuType) => [vcpuType, digestOf({ vcpuType })])).toEqual(
      cpus.map((cpu, index) => [names[index], digestOf({ vcpuSig: signatureOf(cpu) })]),
    );
  });
});
