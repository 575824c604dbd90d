/** How a core differs while its gate is locked. */
import type { Config } from '../../config/schema.ts';
import { type Secrets, withSecrets } from '../../config/secrets.ts';

/** The secrets that a gate waits for. */
export interface Lock {
  names: string[];
  /** Throws if one is missing or bad, in words that quote none. */
  check(secrets: Secrets): void;
}

export const isLock = (secrets: Secrets | Lock): secrets is Lock => !(secrets instanceof Map);

/** A locked gate is one process, and its evidence waits for no dependency. */
export function configInForce(written: Config, secrets: Secrets | Lock): Config {
  if (!isLock(secrets)) return withSecrets(written, secrets);
  return { ...written, workers: 1, dependencies: { ...written.dependencies, endpoints: [], required: false } };
}

/** A document's `data.locked`: who may unlock the gate, and the names of the secrets that it needs. */
export function lockStatement(written: Config, { names }: Lock): object {
  return { owner: written.secrets['owner-public-key'], secrets: names };
}
