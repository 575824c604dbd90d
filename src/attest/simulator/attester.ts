import { setTimeout as sleep } from 'node:timers/promises';
import type { Attester } from '../types.ts';

const SIMULATORS = {
  snp: async () => (await import('./snp.ts')).simulateSnp(),
  tdx: async () => (await import('./intel.ts')).simulateTdx({ eventLog: 'ccel' }),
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
