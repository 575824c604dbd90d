const LOOPBACK = /^(localhost|::1|\[::1\]|127(\.(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)){3})$/i;

/** Knows only the usual spelling of each address, which is the one that the URL parser gives. */
export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

/** Without the query and credentials, which may be secret. */
export function withoutSecrets({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname}`;
}

/** Whether what is sent to it crosses a network in clear. */
export function isRemotePlainHttp({ protocol, hostname }: URL): boolean {
  return protocol === 'http:' && !isLoopback(hostname);
}

export function hasLogin({ username, password }: URL): boolean {
  return username !== '' || password !== '';
}

/** A proxy is outside the VM, so what is meant for loopback must not go through one. */
export function mayProxy(url: string | undefined, allowed: boolean): boolean {
  return allowed && url !== undefined && !isLoopback(new URL(url).hostname);
}
