import { setTimeout as sleep } from 'node:timers/promises';
import { simulateTdx } from '../testing/intel.ts';
import { simulateGpus } from '../testing/nvidia.ts';
import { simulateSnp } from '../testing/snp.ts';
import type { GpuMachine } from './gpu-types.ts';
import type { Attester } from './types.ts';

const SIMULATORS = {
  snp: async () => simulateSnp(),
  tdx: async () => simulateTdx({ eventLog: 'ccel' }),
};

export async function openSimulator(platform: keyof typeof SIMULATORS, delayMs = 0): Promise<Attester> {
  const simulator = await SIMULATORS[platform]();
  return {
    collateral: simulator.collateral,
    async collect(reportData) {
      if (delayMs > 0) await sleep(delayMs);
      return simulator.evidence(reportData);
    },
  };
}

/** Eight GPUs are a Protected PCIe board with its switches, as they would be in a real machine. */
export async function openSimulatedGpus(count: number): Promise<GpuMachine> {
  const mode = count === 8 ? 'ppcie' : count > 1 ? 'nvlink' : 'single';
  const simulator = await simulateGpus({ mode, count });
  let ready = false;
  const driver: GpuMachine['driver'] = {
    status: async () => ({ count, mode, devtools: false, ready }),
    collect: async (nonce) => simulator.evidence(nonce),
    async setReady() {
      ready = true;
    },
    async close() {},
  };
  return { driver, simulated: true, collateral: async () => simulator.collateral };
}
