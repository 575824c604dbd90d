import type { JsonObject } from '../../util/object.ts';
import type { BatchProof } from '../binding/batch.ts';
import type { Json } from '../core/json.ts';
import type { EndorsementCopy, Evidence, Proven, Supplies } from '../evidence.ts';
import type { SignedReceipt } from '../receipts/jws.ts';
import type { BoundValues, PlatformLabel } from '../types.ts';
import type { Members } from './members.ts';

/** A report and its chain in PEM, as the driver gave them. */
export interface DeviceBytes {
  report: Uint8Array;
  chain: Uint8Array;
}

/** Also the limit once unzipped. */
export const MAX_INPUT_BYTES: number = 4 * 2 ** 20;

/** Of a request or a reply that is held against a receipt. */
export const MAX_BODY_BYTES: number = 2 ** 30;

/** The most quotes in one wrapper. */
export const MAX_QUOTES = 64;

export type Format =
  | 'raw'
  | 'envelope'
  | 'tinfoil-v1'
  | 'tinfoil-v2'
  | 'tinfoil-v3'
  | 'trustee'
  | 'near-ai'
  | 'chutes'
  | 'dstack'
  | 'ccf'
  | 'configfs-tsm'
  | 'trust-authority'
  | 'flashbots'
  | 'opensecret'
  | 'document'
  | 'device-list';

/** A document's `gpu_evidence`. */
export interface BoundGpus {
  devices: DeviceBytes[];
  evidence: Evidence;
  stapled: Supplies;
}

/** GPU evidence beside another service's quote. It is parsed only if the policy asks for GPUs. */
export interface CarriedGpus {
  /** The paths of the members that hold it. */
  members: string[];
  /** The nonce that the devices must have signed, which `bind` proves. Without it, a half of the report data. */
  nonce?: Uint8Array;
  evidence(): Promise<Evidence>;
}

/** Any input, parsed and not yet verified. */
export interface Input {
  format: Format;
  evidence: Evidence;
  /** What an envelope calls itself. */
  label?: PlatformLabel;
  /** A document's `data`, and its text as the evidence hashes it. */
  data?: { value: JsonObject; written: string };
  batch?: BatchProof;
  stapled?: Supplies;
  gpus?: BoundGpus;
  dependencies: Input[];
  dependencySignature?: Uint8Array;
  /** A document's whole text, less whitespace between tokens. */
  written?(): string;
  /** Throws unless the report data binds what a wrapper states. Resolves to the values that this proves. */
  bind?(proven: Proven): Promise<BoundValues>;
  carried?: CarriedGpus;
  /** Present for a file that a client saved. */
  saved?: { signed?: SignedReceipt; salt?: Uint8Array; endorsement?: EndorsementCopy };
  /** The paths of the members that nothing will verify. */
  unverified?: string[];
  /** A wrapper's further quotes. */
  others?: Input[];
  /** The path of this quote's entry, if that is not the whole input. */
  member?: string;
  /**
   * A `gateway` stands before the machines that have the GPUs. An `annex` is a second quote for one entry, with report
   * data of its own. A policy's `gpus` is asked of neither.
   */
  role?: 'gateway' | 'annex';
}

/** One quote of a wrapper. */
export type Wrapped = Pick<Input, 'format' | 'evidence' | 'label' | 'stapled' | 'bind' | 'carried' | 'member' | 'role'>;

/** Gives a wrapper's quotes, the one that leads first. */
export type ReadWrapper = (top: Members, json: Json) => Promise<Wrapped[]>;
