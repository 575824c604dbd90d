/**
 * Simulated platforms, which write evidence in the real formats under throwaway roots, and stand-ins for the vendors'
 * services. The verifier refuses their evidence unless it is given `allowSimulated`.
 */
export { toEnvelope } from './attest/formats/envelope.ts';
export { type AzureOptions, type AzureSimulator, simulateAzure } from './testing/azure.ts';
export { type IntelOptions, type IntelSimulator, simulateSgx, simulateTdx } from './testing/intel.ts';
export { type NitroOptions, type NitroSimulator, simulateNitro } from './testing/nitro.ts';
export { type GpuOptions, type GpuSimulator, simulateGpus } from './testing/nvidia.ts';
export { type StandInService, startKds, startOcsp, startPcs, startRim } from './testing/services.ts';
export { type SnpOptions, type SnpSimulator, simulateSnp } from './testing/snp.ts';
