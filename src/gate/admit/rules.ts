/** The reloadable part of the config, compiled into what the request path uses. */

import { type CredentialOptions, Credentials } from '../../access/credentials.ts';
import type { CredentialHistory } from '../../access/history.ts';
import { keyProtocolOf } from '../../access/key-headers.ts';
import type { Quota } from '../../access/limiter.ts';
import { PathRules } from '../../access/paths.ts';
import { authoritiesFor } from '../../certs/files.ts';
import { countsTokens, isolatesCallers, requiresCredentials, upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import type { ForwardingRules } from '../../http/forward/relay.ts';
import { isPreamble } from '../../inference/reply/preamble.ts';
import { rateOf } from '../../util/buckets.ts';
import type { Log } from '../../util/log.ts';
import { mayProxy } from '../../util/url.ts';
import { inwardHeaders } from '../upstream/headers.ts';
import { addressOf } from '../upstream/target.ts';

export interface Rules {
  config: Config;
  paths: PathRules;
  publicPaths: PathRules;
  credentials: Credentials | undefined;
  quota: Quota;
  counts: boolean;
  isolates: boolean;
  /** Whether the bodies on every path are read, and not only those on the paths of inference. */
  readsAll: boolean;
  /** For each upstream. */
  forwarding: ForwardingRules[];
}

export function usualQuota(config: Config): Quota {
  return { ...rateOf(config['rate-limit'], config['rate-burst']), concurrency: config.limits['concurrent-requests'] };
}

async function credentialOptions(config: Config, log: Log): Promise<CredentialOptions> {
  const { jwt, 'key-server': server, 'allow-outbound-proxy': proxy } = config;
  const options: CredentialOptions = {
    signers: config['api-signer-public-key'],
    revoked: config['revoked-keys'],
    failuresPerMinute: config.limits['failed-credentials'],
  };
  if (server.url) {
    const ca = await authoritiesFor(server.url, server['ca-file']);
    options.keyServer = {
      url: server.url,
      headers: server.headers,
      ca,
      timeoutMs: server.timeout,
      cacheTtlMs: server['cache-ttl'],
      allowProxy: mayProxy(server.url, proxy),
      log,
    };
  }
  if (jwt.issuer) {
    const { issuer, audience, 'audience-claim': audienceClaim, algorithms } = jwt;
    const source = {
      url: jwt['jwks-url'],
      file: jwt['jwks-file'],
      ca: await authoritiesFor(jwt['jwks-url'], jwt['ca-file']),
    };
    const freshness = { refreshMs: jwt['refresh-interval'], maxStaleMs: jwt['max-stale'] };
    const allowProxy = mayProxy(source.url, proxy);
    options.jwt = { issuer, audience, audienceClaim, algorithms, ...source, ...freshness, allowProxy, log };
  }
  return options;
}

export async function compileRules(config: Config, history: CredentialHistory, log: Log): Promise<Rules> {
  const checksKeys = requiresCredentials(config);
  const { 'sse-padding': pads, 'stream-interval': intervalMs } = config;
  // A compressed reply could not be padded.
  const dropped = pads ? ['accept-encoding'] : [];
  const forwardingTo = (upstream: UpstreamConfig): ForwardingRules => {
    const hideKeys = checksKeys && !upstream['forward-authorization'];
    return {
      headers: inwardHeaders({ host: addressOf(upstream).host, fixed: upstream.headers, dropped, hideKeys }),
      maxBodyBytes: config.limits['body-size'],
      streams: pads || intervalMs > 0 ? { intervalMs, pads, isPreamble } : undefined,
      hiddenProtocol: hideKeys ? keyProtocolOf : undefined,
    };
  };
  return {
    config,
    paths: new PathRules(config.paths.length > 0 ? config.paths : ['/*']),
    publicPaths: new PathRules(config['public-paths']),
    credentials: checksKeys ? await Credentials.create(await credentialOptions(config, log), history) : undefined,
    quota: usualQuota(config),
    counts: countsTokens(config),
    isolates: isolatesCallers(config),
    readsAll: countsTokens(config) || config['isolate-callers'] === true,
    forwarding: upstreamsOf(config).map(forwardingTo),
  };
}
