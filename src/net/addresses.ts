import { BlockList, isIP } from 'node:net';

/** A dual-stack listener sees `::ffff:192.0.2.1` where everyone else says `192.0.2.1`. */
export function plainAddress(address: string): string {
  return address.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : address;
}

/** What a limit per address counts: an IPv4 address, or an IPv6 /64, since one subscriber holds a whole one. */
export function addressGroup(address: string): string {
  if (!address.includes(':')) return address;
  const [head = [], tail = []] = address.split('::').map((part) => (part ? part.split(':') : []));
  const groups = [...head, ...Array<string>(Math.max(0, 8 - head.length - tail.length)).fill('0'), ...tail];
  return `${groups
    .slice(0, 4)
    .map((group) => Number.parseInt(group, 16).toString(16))
    .join(':')}::/64`;
}

/** A test for membership of any of `subnets`, each an address or a CIDR range. */
export function inSubnets(subnets: string[]): (address: string) => boolean {
  const family = (address: string): 'ipv4' | 'ipv6' => (isIP(address) === 4 ? 'ipv4' : 'ipv6');
  const members = new BlockList();
  for (const subnet of subnets) {
    const [address = '', bits] = subnet.split('/');
    if (bits === undefined) members.addAddress(address, family(address));
    else members.addSubnet(address, Number(bits), family(address));
  }
  return (address) => members.check(address, family(address));
}
