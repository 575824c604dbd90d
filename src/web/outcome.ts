/** Verifies what the form names. */
import { messageOf } from '../util/errors.ts';
import { fail } from '../verify/core/fail.ts';
import { VerificationError } from '../verify/errors.ts';
import type { Check, VerifyOptions, VerifyResult } from '../verify/types.ts';
import { verify } from '../verify/verify.ts';
import { accepted } from './accepted.ts';
import { onlyFile, readForm, readOrigin } from './form.ts';
import type { Chosen } from './recognise.ts';
import { refused } from './refused.ts';
import { askServer, WAIT_SECONDS } from './server.ts';
import { DO_NOT_RELY, mistake, Stop, type Verdict } from './verdict.ts';

const UNSEEN_CONNECTION: Check = {
  name: 'tls-certificate',
  status: 'skipped',
  detail: 'a browser cannot see TLS certificates; teegate’s clients enforce this',
};

async function verifyServer(origin: string, options: VerifyOptions): Promise<VerifyResult> {
  const { bytes, nonce } = await askServer(origin);
  const result = await verify(bytes, { ...options, channel: { nonce } });
  // Other formats bind a nonce too, but leave out the gate's GPUs and dependencies.
  if (!result.data) fail('binding-mismatch', "the reply is not a teegate's document: it may be a relay");
  return { ...result, checks: [...result.checks, UNSEEN_CONNECTION] };
}

/** Leaving a file out could drop a check that it was meant for. */
function requireUsable(files: Chosen[]): void {
  const problems = files.flatMap(({ name, problem }) =>
    problem ? { ...problem, cause: `${name} ${problem.cause}.` } : [],
  );
  if (problems.length > 0) mistake(`${problems.length > 1 ? 'Some files' : 'A file'} cannot be used`, ...problems);
}

export function verdictOn(error: unknown): Verdict {
  if (error instanceof VerificationError) return refused(error);
  if (error instanceof Stop) return error.verdict;
  return new Stop('mistake', 'Something went wrong', [{ cause: messageOf(error) }]).verdict;
}

/** It reads the form before it first waits. `report` is told what is being waited for. */
export async function findVerdict(files: Chosen[], report: (progress: Verdict) => void): Promise<Verdict> {
  let subject: string | undefined;
  try {
    if (!crypto.subtle) {
      const cause = 'Browsers verify signatures only on https: pages and in local files.';
      mistake('This page cannot verify here', { cause, next: 'Save the page, and open the file.' });
    }
    const [file, origin] = [onlyFile(files, 'evidence'), readOrigin()];
    subject = file?.name ?? origin;
    requireUsable(files);
    const options = readForm(files);
    if (file && origin) {
      const cause = `Both ${origin} and ${file.name} are given.`;
      mistake('Verify one thing at a time', { cause, next: 'Empty “Server address”, or remove the file.' });
    }
    const answer = file ? 'Checking its signatures.' : `Waiting for the server, for up to ${WAIT_SECONDS} seconds.`;
    report({ kind: 'busy', title: 'Verifying', subject, answer });
    if (file) return { ...accepted(await verify(file.bytes, options), options, file), subject };
    if (origin) {
      const verdict = accepted(await verifyServer(origin, options), options);
      // On a phone, the notice above the form has scrolled away by now.
      if (origin === location.origin)
        verdict.notes?.unshift('This page came from that server, which could have altered it.');
      return { ...verdict, subject };
    }
    return mistake('There is nothing to verify yet', {
      cause: files.length > 0 ? 'None of the files is evidence.' : 'No address or file is given.',
      next: 'Enter a “Server address”, or add an evidence file under “Files”.',
    });
  } catch (error) {
    return { ...verdictOn(error), ...(files.some(({ receipt }) => receipt) && { answer: DO_NOT_RELY }), subject };
  }
}
