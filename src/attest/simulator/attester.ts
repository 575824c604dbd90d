import { setTimeout as sleep } from 'node:timers/promises';
import type { Attester } from '../types.ts';
import { simulateTdx } from './intel.ts';
import { simulateSnp } from './snp.ts';

export async function openSimulator(platform: 'snp' | 'tdx', delayMs = 0): Promise<Attester> {
  const simulator = await (platform === 'snp' ? simulateSnp() : simulateTdx({ eventLog: 'ccel' }));
  return {
    collateral: simulator.collateral,
    async collect(reportData) {
      if (delayMs > 0) await sleep(delayMs);
      return simulator.evidence(reportData);
    },
  };
}
