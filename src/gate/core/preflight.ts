import { parseKeySet } from '../../access/jwks.ts';
import { readAuthorities, readIdentity } from '../../certs/files.ts';
import { upstreamsOf } from '../../config/inference.ts';
import type { Config } from '../../config/schema.ts';
import { readText } from '../../disk/read.ts';
import { readProvenance } from './attestation/trust.ts';
import { privateFiles, publicFiles } from './identities.ts';

/** Checks the files that a reload can change, and throws a `UsageError` for a bad one. */
export async function checkReloadableFiles({ jwt, 'key-server': keyServer }: Config): Promise<void> {
  for (const file of [jwt['ca-file'], keyServer['ca-file']]) if (file) await readAuthorities(file);
  const jwks = jwt['jwks-file'];
  if (jwks) parseKeySet(await readText(jwks, 2 ** 20), jwks.path);
}

/** The same for every file that the config names. */
export async function checkFiles(config: Config): Promise<void> {
  await checkReloadableFiles(config);
  const sections = [config.acme, ...upstreamsOf(config), config.usage, config.collateral, config.endorsements];
  for (const file of [...sections.map((section) => section['ca-file']), config['redis-ca-file']])
    if (file) await readAuthorities(file);
  for (const files of [publicFiles(config), privateFiles(config)]) if (files) await readIdentity(files);
  await readProvenance(config);
}
