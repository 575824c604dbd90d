import { setTimeout as sleep } from 'node:timers/promises';
import type { Attester } from '../types.ts';
import { simulateSnp } from './snp.ts';

export async function openSimulator(platform: 'snp' | 'tdx', delayMs = 0): Promise<Attester> {
  if (platform !== 'snp') throw new Error(`cannot simulate ${platform}`);
  const simulator = await simulateSnp();
  return {
    collateral: simulator.collateral,
    async collect(reportData) {
      if (delayMs > 0) await sleep(delayMs);
      return simulator.evidence(reportData);
    },
  };
}
