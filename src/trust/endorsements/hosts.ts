/** Which hosts and addresses an endorsement may be fetched from. */
import { BlockList, isIP } from 'node:net';
import { UsageError } from '../../util/errors.ts';
import { VerificationError } from '../../verify/errors.ts';

function ranges(...subnets: string[]): BlockList {
  const list = new BlockList();
  for (const [address = '', bits] of subnets.map((subnet) => subnet.split('/'))) {
    list.addSubnet(address, Number(bits), isIP(address) === 4 ? 'ipv4' : 'ipv6');
  }
  return list;
}

/** IANA's special-purpose ranges, multicast, and the address of Azure's host agent. */
const RESERVED_V4 = ranges(
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '168.63.129.16/32', '169.254.0.0/16'],
  ...['172.16.0.0/12', '192.0.0.0/24', '192.0.2.0/24', '192.88.99.0/24', '192.168.0.0/16', '198.18.0.0/15'],
  ...['198.51.100.0/24', '203.0.113.0/24', '224.0.0.0/3'],
);
/** Leaves out loopback, local and multicast addresses, and IPv4 ones in mapped or NAT64 form. */
const GLOBAL_V6 = ranges('2000::/3');
/** Teredo and 6to4, which lead to IPv4 addresses, and the documentation ranges. */
const RESERVED_V6 = ranges('2001::/23', '2001:db8::/32', '2002::/16', '3fff::/20');

export function isPublicAddress(address: string): boolean {
  if (isIP(address) === 4) return !RESERVED_V4.check(address, 'ipv4');
  return isIP(address) === 6 && GLOBAL_V6.check(address, 'ipv6') && !RESERVED_V6.check(address, 'ipv6');
}

/** A URL's host without IPv6's brackets or a final dot. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$|\.$/g, '');
}

/** An allow-list's entry, spelt as `hostOf` spells hosts. */
export function parseAllowedHost(entry: string): string {
  const host = entry.trim().replace(/^\[(.*)\]$/, '$1');
  const url = isIP(host) === 6 ? `https://[${host}]` : `https://${host}`;
  if (!URL.canParse(url) || (isIP(host) !== 6 && /[*/:@?#]/.test(host))) {
    throw new UsageError(`an allowed endorsement host is an exact name with no scheme, port or *, not "${entry}"`);
  }
  return hostOf(new URL(url));
}

const MAX_URLS = 8;
const MAX_URL_LENGTH = 2048;

/** Reads a list of endorsement URLs, our own or a peer's. */
export function parseUrls(list: unknown): URL[] {
  if (!Array.isArray(list) || list.length > MAX_URLS) {
    throw new VerificationError('malformed', `endorsements must be a list of at most ${MAX_URLS} URLs`);
  }
  return list.map((text, index) => {
    const url = typeof text === 'string' && text.length <= MAX_URL_LENGTH && URL.canParse(text) && new URL(text);
    if (url && url.protocol === 'https:' && !url.username && !url.password) return url;
    const rule = `an https URL of at most ${MAX_URL_LENGTH} characters, without a user or password`;
    throw new VerificationError('malformed', `endorsement URL ${index + 1} must be ${rule}`);
  });
}
