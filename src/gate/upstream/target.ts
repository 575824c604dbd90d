/** Where the config says that an upstream is. */
import { authoritiesFor } from '../../certs/files.ts';
import type { UpstreamConfig } from '../../config/schema.ts';
import type { Target } from '../../http/forward/upstream.ts';
import { contextTrusting } from '../../net/authorities.ts';
import { isLoopback } from '../../util/url.ts';

export function addressOf(upstream: UpstreamConfig): Target {
  const { url: given, socket, 'host-header': host } = upstream;
  const url = new URL(given ?? 'http://127.0.0.1');
  // Inference servers expect `localhost`; a named upstream elsewhere is sent its own name.
  return { url, host: host ?? (isLoopback(url.hostname) ? 'localhost' : url.host), socketPath: socket };
}

export async function targetOf(upstream: UpstreamConfig): Promise<Target> {
  const ca = await authoritiesFor(upstream.url, upstream['ca-file']);
  return { ...addressOf(upstream), secureContext: ca ? contextTrusting(ca) : undefined };
}
