import { getServers } from 'node:dns';
import { parseAnchor, ROOT_ANCHORS } from './records.ts';
import { ask, parseServer } from './transport.ts';
import { validatedAddresses } from './validate.ts';

export interface DnssecOptions {
  /** IP addresses with optional ports. Defaults to the system's resolvers. */
  resolvers?: string[];
  /** DS records as text. Defaults to IANA's root keys. */
  anchors?: string[];
}

/** `deadline` is a time as `Date.now` gives it. */
export type Resolve = (hostname: string, deadline: number) => Promise<string[]>;

/** A resolver that checks every signature itself and ignores the AD flag. */
export function createValidatingResolver({ resolvers = [], anchors = [] }: DnssecOptions): Resolve {
  const servers = (resolvers.length > 0 ? resolvers : getServers()).map(parseServer);
  const trusted = (anchors.length > 0 ? anchors : ROOT_ANCHORS).map(parseAnchor);
  return (hostname, deadline) =>
    validatedAddresses(hostname, trusted, (name, type) => ask(servers, name, type, deadline));
}
