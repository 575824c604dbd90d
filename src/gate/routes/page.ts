/** Serves the verification page. */
import { readFileSync } from 'node:fs';
import { builtFile } from '../../disk/package.ts';
import type { Exchange } from '../../http/accept/exchange.ts';

export function verificationPage(): (exchange: Exchange) => undefined {
  const page = readFileSync(builtFile('web/index.html'));
  const [, policy] = /http-equiv="Content-Security-Policy" content="([^"]+)"/.exec(page.toString()) ?? [];
  const headers = [
    ...['content-type', 'text/html; charset=utf-8', 'x-content-type-options', 'nosniff', 'cache-control', 'no-cache'],
    // The page carries its own policy, but only a header can forbid framing.
    ...['content-security-policy', `${policy}; frame-ancestors 'none'`],
  ];
  return (exchange) => exchange.reply(200, [...headers], page);
}
