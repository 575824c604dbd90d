/** GPUs, through NVIDIA's management library. The layouts are those of `nvml.h`. Every call blocks. */

import { messageOf } from '../../util/errors.ts';
import { fieldOf } from '../../verify/core/layout.ts';
import { pack, type StructLayout } from '../formats/layout.ts';
import type { DeviceEvidence, GpuStatus } from '../gpu-types.ts';
import { filled, type Koffi, loadLibrary } from './library.ts';

const ARGUMENTS = {
  nvmlInit_v2: [],
  nvmlDeviceGetCount_v2: ['void *'],
  nvmlDeviceGetHandleByIndex_v2: ['uint32_t', '_Out_ void **'],
  nvmlSystemGetConfComputeState: ['void *'],
  nvmlSystemGetConfComputeSettings: ['void *'],
  nvmlSystemGetConfComputeGpusReadyState: ['void *'],
  nvmlSystemSetConfComputeGpusReadyState: ['uint32_t'],
  nvmlDeviceGetConfComputeGpuCertificate: ['void *', 'void *'],
  nvmlDeviceGetConfComputeGpuAttestationReport: ['void *', 'void *'],
};
type Call = keyof typeof ARGUMENTS;

const STATE = { environment: [0, 4], feature: [4, 4], devtools: [8, 4] } as const;
const SETTINGS = { version: [0, 4], multiGpuMode: [16, 4] } as const;
const CERTIFICATE = { size: [4, 4], bytes: [4104, 5120] } as const;
const REPORT = { size: [4, 4], nonce: [12, 32], bytes: [44, 8192] } as const;
const SIZES = { state: 12, settings: 20, certificate: 9224, report: 12332 };
const SETTINGS_VERSION = 0x01000014;
/** Not "production" is no test: in Protected PCIe mode the driver names no environment. */
const DEVTOOLS_ENVIRONMENT = 1;
const MODES = ['single', 'ppcie', 'nvlink'] as const;

/** By NVML's result. */
const FIXES: Record<number, string> = {
  3: 'every GPU must be one that can be confidential',
  4: 'run as root with CAP_SYS_ADMIN, and allow access to /dev/nvidia*',
  9: 'load the driver, or pass the GPUs into the container',
  18: "install the library of the loaded driver's version",
};

const numberAt = (bytes: Buffer, [offset]: StructLayout[string]): number => bytes.readUInt32LE(offset);

/** The driver has torn down a GPU's secure channel, as it does when a report or certificate call fails. */
export class GpusLostError extends Error {}

export interface Nvml {
  status(): GpuStatus;
  collect(nonce: Uint8Array): DeviceEvidence[];
  setReady(): void;
}

export function openNvml(koffi: Koffi, root: string | undefined): Nvml {
  const library = loadLibrary(koffi, 'libnvidia-ml.so.1', root);
  const words = library.func('const char *nvmlErrorString(int)');

  function call(name: Call, ...args: unknown[]): void {
    const result: number = library.func(`int ${name}(${ARGUMENTS[name].join()})`)(...args);
    if (result === 0) return;
    throw new Error(`${name}: ${words(result)} (${result})${result in FIXES ? `; ${FIXES[result]}` : ''}`);
  }

  function read(name: Call, struct: Buffer, ...before: unknown[]): Buffer {
    call(name, ...before, struct);
    return struct;
  }

  const readNumber = (name: Call): number => read(name, Buffer.alloc(4)).readUInt32LE();

  function multiGpuMode(): number {
    const name = 'nvmlSystemGetConfComputeSettings';
    try {
      library.symbol(name);
    } catch {
      // This call came with the first mode for several GPUs.
      return 0;
    }
    return numberAt(read(name, pack(SETTINGS, SIZES.settings, { version: SETTINGS_VERSION })), SETTINGS.multiGpuMode);
  }

  function status(): GpuStatus {
    const state = read('nvmlSystemGetConfComputeState', Buffer.alloc(SIZES.state));
    const number = multiGpuMode();
    const mode = MODES[number];
    if (!mode) throw new Error(`the GPUs are in multi-GPU mode ${number}, which teegate does not know`);
    return {
      count: readNumber('nvmlDeviceGetCount_v2'),
      mode: mode === 'ppcie' || numberAt(state, STATE.feature) === 1 ? mode : 'off',
      devtools: numberAt(state, STATE.devtools) !== 0 || numberAt(state, STATE.environment) === DEVTOOLS_ENVIRONMENT,
      ready: readNumber('nvmlSystemGetConfComputeGpusReadyState') === 1,
    };
  }

  function evidenceOf(index: number, nonce: Uint8Array): DeviceEvidence {
    const handle = [null];
    call('nvmlDeviceGetHandleByIndex_v2', index, handle);
    const [chain, report] = [Buffer.alloc(SIZES.certificate), pack(REPORT, SIZES.report, { nonce })];
    try {
      read('nvmlDeviceGetConfComputeGpuCertificate', chain, ...handle);
      read('nvmlDeviceGetConfComputeGpuAttestationReport', report, ...handle);
    } catch (error) {
      throw new GpusLostError(`GPU ${index}: ${messageOf(error)}; reset the GPUs, then start teegate again`);
    }
    return {
      evidence: filled(fieldOf(report, REPORT.bytes), numberAt(report, REPORT.size), `GPU ${index}'s report`),
      certificate: filled(fieldOf(chain, CERTIFICATE.bytes), numberAt(chain, CERTIFICATE.size), `GPU ${index}'s chain`),
    };
  }

  call('nvmlInit_v2');
  return {
    status,
    collect: (nonce) => Array.from({ length: readNumber('nvmlDeviceGetCount_v2') }, (_, at) => evidenceOf(at, nonce)),
    setReady: () => call('nvmlSystemSetConfComputeGpusReadyState', 1),
  };
}
