import type { EvidenceEntry, PlatformLabel, StapledCollateral, VerifyResult } from '../verify/types.ts';

/** Evidence that the device has made and that has been checked against the report data asked for. */
export interface Attested {
  evidence: EvidenceEntry[];
  /** What the evidence measures, as the verifier reads it. */
  measured: VerifyResult['measured'];
}

/** The machine's TEE behind its one queue. */
export interface Device {
  readonly platform: PlatformLabel;
  readonly simulated: boolean;
  /** Binds 64 bytes into fresh evidence. Aborting gives up the place in the queue. */
  attest(reportData: Uint8Array, signal?: AbortSignal): Promise<Attested>;
  /** What an offline verifier needs, as last refreshed in the background. */
  collateral(): StapledCollateral;
  /** Why the device is failing, or `undefined` while it works. */
  failure(): string | undefined;
  close(): Promise<void>;
}

/** The queue is full: try again shortly. */
export class DeviceBusyError extends Error {
  override readonly name: string = 'DeviceBusyError';
}
