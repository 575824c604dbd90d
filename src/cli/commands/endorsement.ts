import type { Command } from 'commander';
import { readBytes } from '../../disk/read.ts';
import { writeAtomic } from '../../disk/write.ts';
import { MAX_ENDORSEMENT_BYTES, writeEndorsement } from '../../trust/endorsements/document.ts';
import type { RootOptions } from '../../trust/sigstore/root.ts';
import { acceptAny } from '../../trust/sigstore/several.ts';
import { checkIdentity, type Signature } from '../../trust/sigstore/signer.ts';
import { codeOf, messageOf, UsageError } from '../../util/errors.ts';
import { printable } from '../../util/text.ts';
import { formatTime } from '../../verify/core/time.ts';
import { VerificationError } from '../../verify/errors.ts';
import { addPolicyFlags, type PolicyFlags, readOnePolicyFlags } from '../flags/policy.ts';
import { addServerFlags, type ServerFlags } from '../flags/server.ts';
import { userCacheDir } from '../flags/service.ts';
import { verifyTarget } from '../flags/target.ts';
import { note, print, printJson, table } from '../output/print.ts';

interface CreateFlags extends PolicyFlags, ServerFlags {
  out?: string;
  pcrs?: string;
}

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

function readPcrs(text: string): number[] {
  const indices = text.split(',').map((part) => Number(/^\s*(?:PCR)?(\d{1,2})\s*$/i.exec(part)?.[1]));
  if (indices.every((index) => index <= 24)) return indices;
  throw new UsageError(`--pcrs: expected numbers from 0 to 24 such as 4,7,12, found "${text}"`);
}

async function create(target: string, flags: CreateFlags): Promise<void> {
  const pcrs = flags.pcrs === undefined ? undefined : readPcrs(flags.pcrs);
  const options = await readOnePolicyFlags(flags);
  const { measured, data, simulated } = await verifyTarget(target, options, flags);
  const document = writeEndorsement({ measured, tpm: data?.tpm }, pcrs, options.policy?.['pins-cover']);
  if (simulated) note('these values come from SIMULATED evidence');
  if (flags.out === undefined) print(document.trimEnd());
  else {
    await writeAtomic(flags.out, document, { mode: 0o644 }).catch((cause: unknown) => {
      throw new UsageError(`cannot write ${flags.out}: ${codeOf(cause) ?? messageOf(cause)}`, { cause });
    });
  }
}

function rootOptions(flags: VerifyFlags): RootOptions {
  return {
    trustedRootFile: flags.trustedRoot,
    tufMirror: flags.tufMirror,
    tufRootFile: flags.tufRoot,
    tufCacheDir: userCacheDir('sigstore'),
    offline: flags.offline,
  };
}

async function signerOf(file: string, flags: VerifyFlags): Promise<Signature> {
  const artifact = await readBytes(file, MAX_SIGNED_FILE_BYTES);
  const bundle = await readBytes(flags.bundle, MAX_ENDORSEMENT_BYTES);
  const { loadTrustedRoot } = await import('../../trust/sigstore/root.ts');
  const { verifyBundles } = await import('../../trust/sigstore/bundle.ts');
  const signers = verifyBundles(artifact, bundle, await loadTrustedRoot(rootOptions(flags)));
  return acceptAny(signers, (signer) => {
    checkIdentity(signer, flags.identity, flags.issuer);
    return signer;
  })[0];
}

async function verifyFile(file: string, flags: VerifyFlags): Promise<void> {
  const { signedAt, ...signer } = await signerOf(file, flags).catch((error: unknown) => {
    if (flags.json && error instanceof VerificationError) {
      printJson({ verified: false, error: { code: error.code, message: error.message } });
    }
    throw error;
  });
  if (flags.json) return printJson({ verified: true, ...signer, signed_at: formatTime(signedAt) });
  const fields = Object.entries({ Identity: signer.identity, Issuer: signer.issuer, ...signer.build });
  print([`VERIFIED. ${printable(file)} was signed by:`, ...table(fields)].join('\n'));
}

export function define(command: Command): void {
  command.addHelpText('after', '\nExample:\n  teegate endorsement create evidence.json --out endorsement.json');
  addServerFlags(addPolicyFlags(command.command('create'), { several: false }))
    .description('Verify evidence from a machine that you trust, and write its measurements as golden values')
    .argument('<evidence>', "a file, a gate's URL, or - for standard input")
    .option('--out <file>', 'where to write (default: standard output)')
    .option('--pcrs <list>', 'the PCRs to pin (default: those that follow from the image)')
    .addHelpText('after', '\nExample:\n  teegate endorsement create https://staging.example.com --out endorsement.json')
    .action(create);
  command
    .command('verify')
    .description("Check a file's Sigstore signature")
    .argument('<file>', 'the signed file, or - for standard input')
    .requiredOption('--bundle <file>', 'the Sigstore bundle, or several as JSON Lines')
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
