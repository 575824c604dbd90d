/** How a core differs while its gate is locked. */
import type { Config } from '../../config/schema.ts';
import { type Secrets, secretNames, withSecrets } from '../../config/secrets.ts';

/** A locked gate is one process, and its evidence waits for no dependency. */
export function configInForce(written: Config, secrets: Secrets | 'locked'): Config {
  if (secrets !== 'locked') return withSecrets(written, secrets);
  return { ...written, workers: 1, dependencies: { ...written.dependencies, endpoints: [], required: false } };
}

/** A document's `data.locked`: who may unlock the gate, and the names of the secrets that it needs. */
export function lockStatement(written: Config): object {
  return { owner: written.secrets['owner-public-key'], secrets: secretNames(written) };
}
