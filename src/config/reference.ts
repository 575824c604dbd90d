/** `secret:NAME`, which stands in a config for a credential that arrives when the gate is unlocked. */
import { SECRET_NAME } from '../protocol/names.ts';

const PREFIX = 'secret:';

export const NOT_A_CREDENTIAL: string =
  'cannot take a secret, since it is not a credential. A secret is the whole value of redis-password, ' +
  'acme.account-key, acme.eab-hmac-key, collateral.nvidia-key, or a header such as authorization';

/** Also true of a misspelt one, which must not be used as a password that anyone could read. */
export function looksLikeReference(value: unknown): boolean {
  return typeof value === 'string' && /^\s*secrets?\s*:/i.test(value);
}

/** Whether a URL seems to have one in its login or its query. */
export function hasReference({ username, password, search }: URL): boolean {
  return /(^|[:=])secret(:|%3A)./i.test(`${username}:${password}`) || /=secret(:|%3A)/i.test(search);
}

/** The name that a value stands for, or `undefined` if it is a value of its own. */
export function referredName(value: unknown): string | undefined {
  if (!looksLikeReference(value)) return undefined;
  const typed = String(value).trim();
  const name = typed.slice(PREFIX.length);
  if (typed.startsWith(PREFIX) && SECRET_NAME.test(name)) return name;
  throw new Error('expected secret:NAME, with a name of up to 64 letters, digits, "_", "." and "-"');
}
