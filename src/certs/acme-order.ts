/** One ACME order (RFC 8555), from account to certificate, under one deadline. */
import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import acme from 'acme-client';
import { fetchBytes, retryAfterMs } from '../net/http.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import type { Challenges } from './challenges.ts';
import { generateKey, type Identity, identityFrom } from './identity.ts';
import { RetryLaterError } from './source.ts';

export interface OrderOptions {
  directory: string;
  names: string[];
  email?: string;
  /** Authorities for the directory's own TLS, in PEM. */
  ca?: string;
  challenge: 'tls-alpn-01' | 'http-01' | 'dns-01';
  challenges: Challenges;
  dnsHook?: string[];
  externalAccountBinding?: { kid: string; hmacKey: string };
  timeoutMs: number;
  allowProxy: boolean;
}

interface Session {
  client: acme.Client;
  options: OrderOptions;
  signal: AbortSignal;
  log: Log;
  /** From the latest reply. */
  retryAfterMs?: number;
}

/** acme-client's own transport has no deadline and sleeps through any `Retry-After`, so it is given ours. */
function useOurTransport(session: Session): void {
  const { ca, allowProxy } = session.options;
  const request = async (url: string, method: string, { data }: { data?: unknown } = {}): Promise<object> => {
    const { status, headers, body } = await fetchBytes(url, {
      ...(method === 'post' && { method: 'POST', body: JSON.stringify(data) }),
      headers: { 'content-type': 'application/jose+json', 'user-agent': 'teegate' },
      tls: { ca },
      allowProxy,
      timeoutMs: 30_000,
      signal: session.signal,
    });
    session.retryAfterMs = retryAfterMs(headers['retry-after']);
    if (status === 429 || status >= 500) {
      throw new RetryLaterError(`the CA answered ${status}: ${body.toString('utf8', 0, 300)}`, session.retryAfterMs);
    }
    return {
      status,
      headers,
      data: headers['content-type']?.includes('json') ? JSON.parse(String(body)) : String(body),
    };
  };
  (session.client as unknown as { http: { request: typeof request } }).http.request = request;
}

async function settled<T extends { status: string }>(session: Session, read: () => Promise<T>): Promise<T> {
  for (let delay = 100; ; delay = Math.min(delay * 2, 5000)) {
    const item = await read();
    if (item.status !== 'pending' && item.status !== 'processing') return item;
    await sleep(Math.min(Math.max(delay, session.retryAfterMs ?? 0), 60_000), undefined, { signal: session.signal });
  }
}

/** Runs `HOOK present|cleanup RECORD VALUE`. The hook returns once the TXT record can be seen. */
function runHook([program = '', ...args]: string[], words: string[], signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    execFile(program, [...args, ...words], { signal, killSignal: 'SIGKILL' }, (error, _, stderr) => {
      if (error) reject(new Error(`acme.dns-hook ${words[0]} failed (${error.code}): ${stderr.slice(-300).trim()}`));
      else resolve();
    });
  });
}

/** Puts the answer where the CA will look, and resolves to a function that withdraws it. */
async function present(
  { options, signal }: Session,
  domain: string,
  token: string,
  answer: string,
): Promise<() => Promise<void>> {
  const { challenge, challenges, dnsHook = [] } = options;
  if (challenge !== 'dns-01')
    return challenges.offer(`${challenge}:${challenge === 'http-01' ? token : domain}`, answer, signal);
  const record = [`_acme-challenge.${domain}.`, answer];
  await runHook(dnsHook, ['present', ...record], signal);
  return () => runHook(dnsHook, ['cleanup', ...record], AbortSignal.timeout(30_000));
}

async function authorize(session: Session, url: string): Promise<void> {
  const { client, options, log } = session;
  const read = async (): Promise<acme.Authorization> =>
    (await client.getAuthorizations({ authorizations: [url] } as acme.Order))[0] as acme.Authorization;
  const { status, identifier, challenges } = await read();
  if (status === 'valid') return;
  const domain = identifier.value;
  if (!options.names.some((name) => name.replace('*.', '') === domain))
    throw new Error('the CA asked about another name');
  const challenge = challenges.find(({ type }) => type === options.challenge);
  if (!challenge) throw new Error(`the CA does not offer ${options.challenge} for ${domain}`);

  const withdraw = await present(
    session,
    domain,
    challenge.token,
    await client.getChallengeKeyAuthorization(challenge),
  );
  try {
    await client.completeChallenge(challenge);
    const outcome = await settled(session, read);
    const problem = outcome.challenges.find(({ error }) => error)?.error;
    if (outcome.status !== 'valid') throw new Error(`${domain} failed validation: ${JSON.stringify(problem)}`);
  } finally {
    await withdraw().catch((error) => log.warn({ error: messageOf(error) }, 'cannot withdraw a challenge'));
  }
}

async function openAccount(client: acme.Client, email: string | undefined): Promise<void> {
  try {
    await client.createAccount({ termsOfServiceAgreed: true, ...(email && { contact: [`mailto:${email}`] }) });
  } catch (error) {
    if (error instanceof RetryLaterError) throw error;
    // Having found an existing account, acme-client updates it, and a CA may refuse an update that changes nothing.
    try {
      client.getAccountUrl();
    } catch {
      throw error;
    }
  }
}

async function placeOrder(session: Session): Promise<Identity> {
  const { client } = session;
  const { email, names } = session.options;
  await openAccount(client, email);
  const order = await client.createOrder({ identifiers: names.map((value) => ({ type: 'dns', value })) });
  // One at a time: a name and its wildcard share a DNS record.
  for (const url of order.authorizations) await authorize(session, url);
  await settled(session, () => client.getOrder(order));

  const { pem } = generateKey();
  const [, request] = await acme.crypto.createCsr({ altNames: [...names] }, pem);
  await client.finalizeOrder(order, request);
  const done = await settled(session, () => client.getOrder(order));
  if (done.status !== 'valid') throw new Error(`the order is ${done.status}: ${JSON.stringify(done.error)}`);
  const identity = identityFrom(await client.getCertificate(done), pem, 'generated');
  const leaf = new X509Certificate(identity.cert);
  const missing = names.find((name) => !leaf.checkHost(name.replace('*', 'any')));
  if (missing) throw new Error(`the issued certificate does not cover ${missing}`);
  return identity;
}

export async function orderCertificate(
  accountKey: string,
  options: OrderOptions,
  stop: AbortSignal,
  log: Log,
): Promise<Identity> {
  const { directory: directoryUrl, externalAccountBinding, timeoutMs } = options;
  const control = new AbortController();
  const abort = (): void => control.abort();
  const timer = setTimeout(abort, timeoutMs);
  stop.addEventListener('abort', abort);
  try {
    stop.throwIfAborted();
    const client = new acme.Client({ directoryUrl, accountKey, externalAccountBinding });
    const session = { client, options, signal: control.signal, log };
    useOurTransport(session);
    return await placeOrder(session);
  } catch (error) {
    throw control.signal.aborted ? new Error(`the order did not finish within ${timeoutMs} ms`) : error;
  } finally {
    clearTimeout(timer);
    stop.removeEventListener('abort', abort);
  }
}
