/** What passes between a locked gate and the one that serves. */
import type { Config } from '../../config/schema.ts';
import type { Secrets } from '../../config/secrets.ts';
import type { Ports } from '../core/state.ts';

export interface RunningGate {
  ports: Ports;
  reload(config: Config): Promise<void>;
  close(): Promise<void>;
  /** Rejects if a gate that was locked cannot start once it has its secrets. It has then closed. */
  failed?: Promise<never>;
}

/** What a locked gate hands on. */
export interface Unlocked {
  secrets: Secrets;
  /** Stops listening, and says on which ports it did. */
  freePorts(): Ports;
}
