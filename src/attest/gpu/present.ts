/** Which NVIDIA GPUs the machine has. The PCI bus lists them with no driver loaded, and in any container. */
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../util/errors.ts';
import { exists } from '../host/files.ts';

const NVIDIA = 0x10de;
/** PCI's base classes for display controllers and for accelerators. NVSwitches and sound functions have others. */
const GPU_CLASSES = [0x03, 0x12];

async function readNumber(path: string): Promise<number> {
  const number = Number.parseInt(await readFile(path, 'utf8'), 16);
  if (Number.isNaN(number)) throw new Error(`${path} holds no number`);
  return number;
}

async function isGpu(device: string): Promise<boolean> {
  if ((await readNumber(join(device, 'vendor'))) !== NVIDIA) return false;
  return GPU_CLASSES.includes((await readNumber(join(device, 'class'))) >> 16);
}

function namesIn(folder: string): Promise<string[] | undefined> {
  return readdir(folder).catch((error) => (codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error)));
}

/** Rejects if it cannot tell. `root` is a folder of stand-ins, which need have no sysfs. */
export async function countPresentGpus(root: string | undefined): Promise<number> {
  const bus = join(root ?? '/', 'sys/bus/pci/devices');
  const devices = await namesIn(bus);
  if (devices) return (await Promise.all(devices.map((name) => isGpu(join(bus, name))))).filter(Boolean).length;
  if (root === undefined && !(await exists('/sys/bus'))) throw new Error('sysfs is not mounted at /sys');
  // An enclave has no PCI bus. Nor has a sandbox such as gVisor, which may still pass GPUs in.
  const nodes = (await namesIn(join(root ?? '/', 'dev'))) ?? [];
  return nodes.filter((name) => /^nvidia\d+$/.test(name)).length;
}
