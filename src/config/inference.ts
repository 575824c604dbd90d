/** Which of the inference settings are in use. Each turns on what it depends on. */
import type { Config, UpstreamConfig } from './schema.ts';

export function countsTokens({ usage, limits }: Config): boolean {
  const hasBudget = limits['tokens-per-minute'] || limits['tokens-per-day'] || limits['tokens-per-month'];
  return Boolean(usage.enabled || usage.url || hasBudget);
}

export function requiresCredentials(config: Config): boolean {
  const { jwt } = config;
  return Boolean(
    config['api-signer-public-key'].length || config['key-server'].url || jwt['jwks-url'] || jwt['jwks-file'],
  );
}

export function isolatesCallers(config: Config): boolean {
  return config['isolate-callers'] ?? requiresCredentials(config);
}

/** `upstreams`, or the single upstream as a list of one. */
export function upstreamsOf({ upstreams, upstream, 'upstream-port': port }: Config): UpstreamConfig[] {
  return upstreams ?? [port ? { ...upstream, url: `http://127.0.0.1:${port}` } : upstream];
}
