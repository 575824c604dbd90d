/** A vCPU's state at launch, as each VMM sets it (AMD's Programmer's Manual, volume 2, table B-4). */
import { PAGE } from './ovmf.ts';

export type Vmm = 'qemu' | 'ec2' | 'gce';

export const RESET_VECTOR = 0xfffffff0;

export interface Vcpu {
  vmm: Vmm;
  /** Only QEMU puts it in the state. */
  signature: number;
  features: bigint;
}

/** `start` is the address of the vCPU's first instruction. */
export function vmsaPage({ vmm, signature, features }: Vcpu, start: number): Buffer {
  const [qemu, ec2] = [vmm === 'qemu', vmm === 'ec2'];
  const segments: Record<string, [offset: number, attributes: number, selector?: number, base?: number]> = {
    es: [0x00, 0x93],
    cs: [0x10, ec2 && start === RESET_VECTOR ? 0x9a : 0x9b, 0xf000, start - (start % 0x10000)],
    ss: [0x20, ec2 ? 0x92 : 0x93],
    ds: [0x30, 0x93],
    fs: [0x40, 0x93],
    gs: [0x50, 0x93],
    gdtr: [0x60, 0],
    ldtr: [0x70, 0x82],
    idtr: [0x80, 0],
    tr: [0x90, ec2 ? 0x83 : 0x8b],
  };
  const registers: Record<string, [offset: number, value: number | bigint]> = {
    efer: [0xd0, 0x1000],
    cr4: [0x148, 0x40],
    cr0: [0x158, 0x10],
    dr7: [0x160, 0x400],
    dr6: [0x168, 0xffff0ff0],
    rflags: [0x170, 2],
    rip: [0x178, start % 0x10000],
    pat: [0x268, vmm === 'gce' ? 0x70106 : 0x0007040600070406n],
    rdx: [0x310, qemu ? signature : 0x600],
    sevFeatures: [0x3b0, features],
    xcr0: [0x3e8, 1],
    mxcsr: [0x408, qemu ? 0x1f80 : 0],
    x87Control: [0x410, qemu ? 0x37f : 0],
  };
  const page = Buffer.alloc(PAGE);
  for (const [offset, attributes, selector = 0, base = 0] of Object.values(segments)) {
    page.writeUInt16LE(selector, offset);
    page.writeUInt16LE(attributes, offset + 2);
    page.writeUInt32LE(0xffff, offset + 4);
    page.writeUInt32LE(base, offset + 8);
  }
  for (const [offset, value] of Object.values(registers)) page.writeBigUInt64LE(BigInt(value), offset);
  return page;
}
