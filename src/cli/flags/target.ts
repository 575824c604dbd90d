import { proveServer } from '../../client/live.ts';
import { type TrustedOptions, verifyTrusted } from '../../trust/verify.ts';
import { UsageError } from '../../util/errors.ts';
import type { VerifyResult } from '../../verify/types.ts';
import { readEvidenceFile, saveEvidence } from './files.ts';
import { readServerFlags, type ServerFlags } from './server.ts';

/** Verifies what a command's argument names: a live server, a file, or standard input. */
export async function verifyTarget(
  target: string,
  options: TrustedOptions,
  flags: ServerFlags & { save?: string },
): Promise<VerifyResult> {
  if (/^[a-z]+:\/\//i.test(target.trim())) {
    if (options.channel) throw new UsageError('--nonce needs a file; a server is always asked with a new nonce');
    if (options.bodies) throw new UsageError('--request and --reply need a saved receipt, not a URL');
    const { result, save } = await proveServer(target, { ...options, ...(await readServerFlags(flags)) });
    if (flags.save !== undefined) await saveEvidence(flags.save, await save());
    return result;
  }
  if (flags.save !== undefined) throw new UsageError('--save needs a URL, not a file');
  if (flags.requireWebPki || flags.ca || flags.clientCert || flags.fallback === false) {
    throw new UsageError('--require-web-pki, --ca, --client-cert and --no-fallback need a URL, not a file');
  }
  return verifyTrusted(await readEvidenceFile(target), options);
}
