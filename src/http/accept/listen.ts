import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { codeOf, messageOf } from '../../util/errors.ts';

const ADVICE: Record<string, string> = {
  EADDRINUSE: 'another program is using it',
  EACCES: 'ports below 1024 need CAP_NET_BIND_SERVICE',
  EADDRNOTAVAIL: 'this machine has no such address',
};

/** Resolves to the port. With no host, it listens on IPv6 and IPv4 alike. */
export async function listen(server: Server, port: number, host: string | undefined): Promise<number> {
  try {
    await once(server.listen({ port, host, backlog: 4096 }), 'listening');
  } catch (cause) {
    throw new Error(`cannot listen on ${host ?? '*'}:${port}: ${ADVICE[codeOf(cause) ?? ''] ?? messageOf(cause)}`, {
      cause,
    });
  }
  // Running out of descriptors fails one accept; it must not end the process.
  server.on('error', () => {});
  return (server.address() as AddressInfo).port;
}
