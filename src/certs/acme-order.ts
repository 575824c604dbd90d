/** One ACME order (RFC 8555), from account to certificate, under one deadline. */
import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type acme from 'acme-client';
import { FetchError, fetchBytes, retryAfterMs } from '../net/http.ts';
import { backOff, withDeadline } from '../util/deadline.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { type AcmeClient, type AcmeTransport, createAcmeClient } from './acme-client.ts';
import type { Challenges } from './challenges.ts';
import { generateKey, type Identity, identityFrom } from './identity.ts';
import { signingRequest } from './signing-request.ts';
import { RetryLaterError } from './source.ts';

/** An order that never ends must not keep a new one from being placed. */
const MAX_ATTEMPTS_ON_ORDER = 8;

export interface OrderOptions {
  directory: string;
  names: string[];
  email?: string;
  profile?: string;
  /** The id of the certificate that is being renewed (RFC 9773). */
  replaces?: string;
  /** Authorities for the directory's own TLS, in PEM. */
  ca?: string;
  challenge: 'tls-alpn-01' | 'http-01' | 'dns-01';
  challenges: Challenges;
  dnsHook?: string[];
  externalAccountBinding?: { kid: string; hmacKey: string };
  timeoutMs: number;
  allowProxy: boolean;
}

interface OpenOrder {
  url: string;
  /** The certificate's key, in PEM. */
  key: string;
  attempts: number;
}

/** What outlives a failed attempt. */
export interface AcmeAccount {
  key: string;
  /** The CA may have issued its certificate, which counts towards the CA's limits whether or not it was fetched. */
  order?: OpenOrder;
}

interface Session extends AcmeClient {
  options: OrderOptions;
  signal: AbortSignal;
  log: Log;
  /** From the latest reply. */
  retryAfterMs?: number;
}

/** Lets a refusal by the CA pass as `undefined`. After any other failure, the same request may yet succeed. */
function unlessRefused<T>({ signal }: Session, request: Promise<T>): Promise<T | undefined> {
  return request.catch((error) => {
    if (signal.aborted || error instanceof RetryLaterError || error instanceof FetchError) throw error;
    return undefined;
  });
}

function transportFor(current: () => Session): AcmeTransport {
  return async (url, method, { data } = {}) => {
    const session = current();
    const { ca, allowProxy } = session.options;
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
}

async function settled<T extends { status: string }>(session: Session, read: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    const item = await read();
    if (item.status !== 'pending' && item.status !== 'processing') return item;
    await sleep(Math.min(Math.max(backOff(tries, 100, 5000), session.retryAfterMs ?? 0), 60_000), undefined, {
      signal: session.signal,
    });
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
    if (challenge.status !== 'processing') await client.completeChallenge(challenge);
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

/** Let's Encrypt refuses an order with a name that one of its wildcards covers. */
function withoutCovered(names: string[]): string[] {
  return names.filter((name) => name.startsWith('*') || !names.includes(name.replace(/^[^.]+/, '*')));
}

async function placeOrder(session: Session): Promise<acme.Order> {
  const { client } = session;
  const { names, profile, replaces } = session.options;
  const { renewalInfo, meta } = await session.directory();
  const offered = Object.keys(meta?.profiles ?? {});
  if (profile && !offered.includes(profile)) {
    const choice = offered.join(', ').slice(0, 300) || 'none, so leave the setting out';
    throw new Error(`acme.profile: the CA has no profile "${profile}"; it offers ${choice}`);
  }
  const request = { identifiers: withoutCovered(names).map((value) => ({ type: 'dns', value })), profile };
  const renewal = { ...request, replaces };
  // The CA refuses `replaces` if another order has claimed that certificate, or if another account holds it.
  const renewed = renewalInfo && replaces && (await unlessRefused(session, client.createOrder(renewal)));
  return renewed || client.createOrder(request);
}

/** The order of an earlier attempt if it can still lead to a certificate, or else a new one. */
async function openOrder(session: Session, account: AcmeAccount): Promise<{ order: acme.Order; key: string }> {
  const kept = account.order;
  if (kept && ++kept.attempts <= MAX_ATTEMPTS_ON_ORDER) {
    const order = await unlessRefused(session, session.client.getOrder({ url: kept.url } as acme.Order));
    if (order && order.status !== 'invalid') return { order, key: kept.key };
  }
  account.order = undefined;
  const order = await placeOrder(session);
  account.order = { url: order.url, key: generateKey().pem, attempts: 1 };
  return { order, key: account.order.key };
}

async function obtain(session: Session, account: AcmeAccount): Promise<Identity> {
  const { client } = session;
  const { email, names } = session.options;
  await openAccount(client, email);
  session.log.info({ account: client.getAccountUrl() }, 'ordering a certificate');
  const { order, key } = await openOrder(session, account);
  // One at a time: a name and its wildcard share a DNS record.
  if (order.status === 'pending') for (const url of order.authorizations) await authorize(session, url);
  const read = (): Promise<acme.Order> => settled(session, () => client.getOrder(order));
  let done = await read();
  if (done.status === 'ready') {
    await client.finalizeOrder(order, await signingRequest(key, withoutCovered(names)));
    done = await read();
  }
  if (done.status !== 'valid') throw new Error(`the order is ${done.status}: ${JSON.stringify(done.error)}`);
  const chain = await client.getCertificate(done);
  account.order = undefined;

  const identity = identityFrom(chain, key, 'generated');
  const leaf = new X509Certificate(identity.cert);
  const missing = names.find((name) => !leaf.checkHost(name.replace('*', 'any')));
  if (missing) throw new Error(`the issued certificate does not cover ${missing}`);
  return identity;
}

export async function orderCertificate(
  account: AcmeAccount,
  options: OrderOptions,
  stop: AbortSignal,
  log: Log,
): Promise<Identity> {
  const { directory: directoryUrl, externalAccountBinding, timeoutMs } = options;
  const settings = { directoryUrl, accountKey: account.key, externalAccountBinding };
  async function order(signal: AbortSignal): Promise<Identity> {
    const transport = transportFor(() => session);
    const session: Session = { ...(await createAcmeClient(settings, transport)), options, signal, log };
    return obtain(session, account);
  }
  let ordering: Promise<Identity> | undefined;
  function begin(signal: AbortSignal): Promise<Identity> {
    ordering = order(signal);
    return ordering;
  }
  try {
    const late = `the order did not finish within ${timeoutMs} ms`;
    return await withDeadline(timeoutMs, begin, { signal: stop, late });
  } finally {
    // An order that is cut short still withdraws its challenges, and the next must not begin before that.
    await ordering?.catch(() => {});
  }
}
