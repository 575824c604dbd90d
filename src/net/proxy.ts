/** A tunnel through the environment's proxy, for a caller that needs the socket itself. undici gives out none. */
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Socket } from 'node:net';
import { messageOf, UsageError } from '../util/errors.ts';
import { hasLogin } from '../util/url.ts';
import { basicLogin, checkProxyLogin, USER_AGENT } from './agent.ts';

/** `NO_PROXY` is `*`, or names with optional ports. A name stands for its subdomains too. */
function isExempt({ hostname, port }: URL): boolean {
  const list = process.env.no_proxy ?? process.env.NO_PROXY ?? '';
  if (list === '*') return true;
  const names = [`.${hostname}`, `.${hostname}:${port || 443}`];
  const entries = list.toLowerCase().match(/[^,\s]+/g) ?? [];
  return entries.some((entry) => names.some((name) => name.endsWith(entry.replace(/^(\*?\.)?/, '.'))));
}

/** The proxy's address as it was written, if the environment has one for this `https:` URL. It chooses as undici does. */
export function proxySetFor(url: URL): string | undefined {
  const { https_proxy, HTTPS_PROXY, http_proxy, HTTP_PROXY } = process.env;
  return isExempt(url) ? undefined : (https_proxy ?? HTTPS_PROXY) || (http_proxy ?? HTTP_PROXY) || undefined;
}

/** Throws a `UsageError` if the variable cannot be used. It is never quoted, since it may hold a password. */
export function proxyFor(url: URL): URL | undefined {
  const text = proxySetFor(url);
  if (text === undefined) return undefined;
  checkProxyLogin(text);
  if (/^\s*https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text);
  throw new UsageError('HTTPS_PROXY must be a whole http: or https: URL, such as http://proxy.example:3128');
}

function refusalOf(proxy: URL, status: number | undefined): string {
  if (status !== 407) return `it answered ${status}`;
  const advice = 'put a user and password for Basic authentication in HTTPS_PROXY, percent-encoded';
  return `it answered 407 and ${hasLogin(proxy) ? 'refused the login' : 'wants a login'}; ${advice}`;
}

/** Resolves to a socket whose other end is `url`'s port, if the proxy is honest. Only the proxy is given its login. */
export async function openTunnel(proxy: URL, url: URL, signal: AbortSignal): Promise<Socket> {
  const target = `${url.hostname}:${url.port || 443}`;
  const login = hasLogin(proxy) && { 'proxy-authorization': basicLogin(proxy) };
  const headers = { host: target, connection: 'keep-alive', ...USER_AGENT, ...login };
  const name = proxy.hostname.replace(/^\[|\]$/g, '');
  // Node would otherwise hold the proxy's certificate against the `Host` header.
  const tls = { rejectUnauthorized: true, servername: /^[\d.]+$|:/.test(name) ? '' : name };
  const request = proxy.protocol === 'https:' ? httpsRequest : httpRequest;
  const sent = request(proxy.origin, { method: 'CONNECT', path: target, headers, agent: false, signal, ...tls });
  try {
    const [{ statusCode }, socket] = await once(sent.on('error', () => {}).end(), 'connect');
    socket.on('error', () => {});
    if (statusCode >= 200 && statusCode < 300) return socket;
    socket.destroy();
    throw new Error(refusalOf(proxy, statusCode));
  } catch (cause) {
    throw new Error(`the proxy ${proxy.host} opened no tunnel to ${target}: ${messageOf(cause)}`, { cause });
  }
}
