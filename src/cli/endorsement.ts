import { homedir } from 'node:os';
import { join } from 'node:path';
import type { Command } from 'commander';
import { readBytes } from '../disk/read.ts';
import { MAX_ENDORSEMENT_BYTES } from '../trust/endorsements/fetch.ts';
import type { RootOptions } from '../trust/sigstore/root.ts';
import { checkIdentity, type Signer } from '../trust/sigstore/signer.ts';
import { printable } from '../util/text.ts';
import { VerificationError } from '../verify/errors.ts';

interface VerifyFlags {
  bundle: string;
  identity: string;
  issuer: string;
  trustedRoot?: string;
  tufMirror?: string;
  tufRoot?: string;
  offline?: boolean;
  json?: boolean;
}

const MAX_SIGNED_FILE_BYTES = 256 * 2 ** 20;

function rootOptions(flags: VerifyFlags): RootOptions {
  return {
    trustedRootFile: flags.trustedRoot,
    tufMirror: flags.tufMirror,
    tufRootFile: flags.tufRoot,
    tufCacheDir: join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'teegate', 'sigstore'),
    offline: flags.offline,
  };
}

async function signerOf(file: string, flags: VerifyFlags): Promise<Signer> {
  const artifact = await readBytes(file, MAX_SIGNED_FILE_BYTES);
  const bundle = await readBytes(flags.bundle, MAX_ENDORSEMENT_BYTES);
  const { loadTrustedRoot } = await import('../trust/sigstore/root.ts');
  const { verifyBundle } = await import('../trust/sigstore/bundle.ts');
  const signer = verifyBundle(artifact, bundle, await loadTrustedRoot(rootOptions(flags)));
  checkIdentity(signer, flags.identity, flags.issuer);
  return signer;
}

async function verifyFile(file: string, flags: VerifyFlags): Promise<void> {
  const signer = await signerOf(file, flags).catch((error: unknown) => {
    if (flags.json && error instanceof VerificationError) {
      console.log(JSON.stringify({ verified: false, error: { code: error.code, message: error.message } }, null, 2));
    }
    throw error;
  });
  if (flags.json) return console.log(JSON.stringify({ verified: true, ...signer }, null, 2));
  console.log(`Verified: ${printable(file)}`);
  for (const [name, value] of Object.entries({ Identity: signer.identity, Issuer: signer.issuer, ...signer.build })) {
    console.log(`  ${name.padEnd(32)}${printable(value)}`);
  }
}

export function define(command: Command): void {
  command
    .command('verify')
    .description("Check a file's Sigstore signature")
    .argument('<file>', 'the signed file, or - for standard input')
    .requiredOption('--bundle <file>', 'the Sigstore bundle')
    .requiredOption('--identity <name>', "the signer's exact workflow URL or e-mail address")
    .requiredOption('--issuer <url>', 'the OpenID provider that vouches for the signer')
    .option('--trusted-root <file>', "Sigstore's trusted_root.json (default: fetched through TUF)")
    .option('--tuf-mirror <url>', 'the TUF repository that serves the trusted root')
    .option('--tuf-root <file>', 'the first root.json of a private TUF repository')
    .option('--offline', 'use the cached or built-in trusted root')
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'after',
      `
Example:
  teegate endorsement verify endorsement.json --bundle endorsement.json.sig \\
    --identity https://github.com/OWNER/REPO/.github/workflows/release.yml@refs/tags/v1.0.0 \\
    --issuer https://token.actions.githubusercontent.com`,
    )
    .action(verifyFile);
}
