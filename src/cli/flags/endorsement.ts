import type { Command } from 'commander';
import { readBytes } from '../../disk/read.ts';
import { MAX_ENDORSEMENT_BYTES } from '../../trust/endorsements/document.ts';
import { parseAllowedHost } from '../../trust/endorsements/hosts.ts';
import type { TrustedOptions } from '../../trust/verify.ts';
import { readAuthorities } from './server.ts';
import { userCacheDir } from './service.ts';

export interface EndorsementFlags {
  sigstoreRoot?: string;
  endorsement?: string;
  endorsementHost?: string[];
  endorsementCa?: string;
}

export function addEndorsementFlags(command: Command): Command {
  const hosts = (list: string, earlier: string[] = []): string[] => [...earlier, ...list.split(',')];
  return command
    .option('--sigstore-root <file>', "Sigstore's trusted_root.json (default: fetched through TUF)")
    .option('--endorsement <file>', 'golden values, with their bundle in <file>.sig, in place of fetching them')
    .option('--endorsement-host <name>', 'fetch endorsements only from this host, even if private (repeatable)', hosts)
    .option('--endorsement-ca <file>', 'PEM roots for endorsement hosts, in place of the built-in ones');
}

export async function readEndorsementFlags(
  flags: EndorsementFlags,
): Promise<Pick<TrustedOptions, 'trust' | 'endorsement'>> {
  const { endorsement: file, endorsementCa, sigstoreRoot } = flags;
  const read = (path: string): Promise<Buffer> => readBytes(path, MAX_ENDORSEMENT_BYTES);
  // A long-running command should hear of a missing file now.
  if (sigstoreRoot !== undefined) await read(sigstoreRoot);
  return {
    trust: {
      allowedDomains: flags.endorsementHost?.map(parseAllowedHost),
      ca: await readAuthorities(endorsementCa, '--endorsement-ca'),
      sigstore: { trustedRootFile: sigstoreRoot, tufCacheDir: userCacheDir('sigstore') },
    },
    endorsement: file === undefined ? undefined : { document: await read(file), bundle: await read(`${file}.sig`) },
  };
}
