/** Asks an address for evidence, and says why none came. */
import { askWithNonce } from '../protocol/download.ts';
import { ATTESTATION_PATH } from '../protocol/names.ts';
import { codeOf, messageOf } from '../util/errors.ts';
import { parseInput } from '../verify/input/recognise.ts';
import { MAX_INPUT_BYTES } from '../verify/input/types.ts';
import { Stop } from './verdict.ts';

export const WAIT_SECONDS = 10;

const CHECK_ADDRESS =
  'Check “Server address”. If it is right, ask the service for an evidence file, and add that under “Files”.';

function stop(title: string, cause: string, next: string): never {
  throw new Stop('undecided', title, [{ cause, next }]);
}

function noEvidence(cause: string): never {
  return stop('The server gave no evidence', cause, CHECK_ADDRESS);
}

/** A browser gives one error for a failed connection and for a reply that pages may not read. This tells them apart. */
function answersAtAll(url: string, signal: AbortSignal): Promise<boolean> {
  return fetch(url, { method: 'HEAD', mode: 'no-cors', credentials: 'omit', signal }).then(
    () => true,
    () => false,
  );
}

async function explain(error: unknown, url: string, deadline: AbortSignal): Promise<never> {
  if (deadline.aborted) {
    const next = 'Check “Server address” and your connection, then choose “Verify” again.';
    stop('The server did not answer', `No reply came within ${WAIT_SECONDS} seconds.`, next);
  }
  if (!(error instanceof TypeError)) noEvidence(`It answered, but ${messageOf(error)}.`);
  if (await answersAtAll(url, deadline)) noEvidence('It can be reached, but does not answer as a teegate does.');
  return stop(
    'The server cannot be reached',
    'The name is unknown, the connection was refused, or this browser does not accept the certificate.',
    'Check “Server address”. Open it in a new tab to see the browser’s reason, then choose “Verify” again.',
  );
}

/** A gate's document, not yet verified, and the fresh nonce that it must prove. */
export async function askServer(origin: string): Promise<{ bytes: Uint8Array; nonce: Uint8Array }> {
  const [url, waitMs] = [origin + ATTESTATION_PATH, WAIT_SECONDS * 1000];
  const deadline = AbortSignal.timeout(waitMs);
  const { status, body, nonce } = await askWithNonce(url, MAX_INPUT_BYTES, waitMs).catch((error: unknown) =>
    explain(error, url, deadline),
  );
  if (status === 429 || status >= 500) {
    stop('The server is busy or failing', `It answered with status ${status}.`, 'Wait, then choose “Verify” again.');
  }
  if (status !== 200) noEvidence(`It answered with status ${status}, so it is probably not a teegate.`);
  await parseInput(body).catch((error: unknown) => {
    if (codeOf(error) === 'malformed') noEvidence('It answered with something else, so it is probably not a teegate.');
  });
  return { bytes: body, nonce };
}
