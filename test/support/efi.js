/** Small EFI programs, and an emulated machine that runs them and can reach nothing. */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { scratch } from './cli.js';

/** For `describeWith`. */
export const EFI_TOOLS = ['gcc', 'ld', 'qemu-system-x86_64', 'swtpm'];
export const PATIENCE_MS = 10 * 60_000;

/** Bytes as an expression in C. */
export const array = (bytes) => `(u8[]){${[...bytes]}}`;
export const hex = (text) => array(Buffer.from(text, 'hex'));

/** Sets `tpm` to the TCG2 protocol, if the firmware offers it. */
export const FIND_TPM = `call *tpm = 0; ((call)system[12][40])(${hex('6c767f605574be42930be4d76db2720f')}, 0, &tpm);`;

const SUBSYSTEM = { application: 10, driver: 11 };

/** `system` is the EFI system table as an array of pointers. */
const PRELUDE = `
typedef unsigned char u8;
typedef unsigned long (*call)();
static void out(short port, u8 byte) { asm volatile("outb %0, %1" : : "a"(byte), "d"(port)); }
static void say(const char *text) { while (*text) out(0x3f8, *text++); }
static void stop(void) { out(0xf4, 0); }`;

/** Compiles the body of an entry point, and returns the program's path. */
export function efiProgram(folder, name, body, kind = 'application') {
  const [object, program] = [join(folder, `${name}.o`), join(folder, `${name}.efi`)];
  const input = `${PRELUDE}\nlong start(void *image, void ***system) { ${body}; return 0; }`;
  const flags = '-x c -c -O1 -mabi=ms -fpie -ffreestanding -fno-ident -fno-asynchronous-unwind-tables -mno-red-zone';
  execFileSync('gcc', [...flags.split(' '), '-o', object, '-'], { input });
  const link = `-m i386pep --subsystem ${SUBSYSTEM[kind]} --major-image-version 1 --image-base 0 -s -e start`;
  execFileSync('ld', [...link.split(' '), '-o', program, object]);
  // QEMU before 10 writes this into any -kernel, and refuses one that is shorter than its guess at a boot header.
  const bytes = Buffer.concat([readFileSync(program), Buffer.alloc(0x2000)]);
  bytes.writeUInt32LE(0x9fe0a33f, 0x20);
  writeFileSync(program, bytes);
  return program;
}

/** Resolves to QEMU's flags for a new TPM. */
export async function startTpm(folder) {
  const socket = join(folder, 'socket');
  const tpm = spawn('swtpm', `socket --tpm2 --tpmstate dir=${folder} --ctrl type=unixio,path=${socket}`.split(' '));
  onTestFinished(() => tpm.kill('SIGKILL'));
  await expect.poll(() => existsSync(socket), { timeout: PATIENCE_MS }).toBe(true);
  return `-chardev socket,id=c,path=${socket} -tpmdev emulator,id=t,chardev=c -device tpm-crb,tpmdev=t`.split(' ');
}

/**
 * Runs a machine until it stops, and resolves to what it wrote to its serial port. That goes to a file: the programs
 * do not wait for the port, so QEMU would drop what a full pipe cannot take.
 */
export async function runMachine(args, signal) {
  const serial = join(scratch(), 'serial');
  writeFileSync(serial, '');
  const machine = '-machine q35,accel=tcg -cpu qemu64,+rdrand -m 256M -nodefaults -display none -no-reboot';
  const flags = [...machine.split(' '), '-serial', `file:${serial}`, '-device', 'isa-debug-exit,iobase=0xf4', ...args];
  const child = spawn('qemu-system-x86_64', flags, {
    stdio: ['ignore', 'ignore', 'pipe'],
    signal,
    killSignal: 'SIGKILL',
  });
  let errors = '';
  child.stderr.on('data', (text) => {
    errors += text;
  });
  const output = () => readFileSync(serial, 'utf8') + errors;
  await once(child, 'close').catch((cause) => {
    throw new Error(`the machine did not stop:\n${output()}`, { cause });
  });
  return output();
}
