/** Settings that are each valid but do not make sense together. */
import { isDeepStrictEqual } from 'node:util';
import { hasLogin, isLoopback, isRemotePlainHttp } from '../util/url.ts';
import { countsTokens, requiresCredentials } from './inference.ts';
import { looksLikeReference } from './reference.ts';
import { type Config, schema } from './schema.ts';
import { secretNames } from './secrets.ts';

export interface Conflict {
  /** The dotted name of the setting to look at. */
  setting: string;
  message: string;
}

function isRegExp(source: string): boolean {
  try {
    return Boolean(new RegExp(source));
  } catch {
    return false;
  }
}

type ConflictRule = [broken: unknown, setting: string, message: string];

function upstreamRules(
  { url, headers, 'allow-plain-http': allowed }: Config['upstream'],
  name: string,
): ConflictRule[] {
  if (!url) return [];
  const parsed = new URL(url);
  const allowance = name === 'upstream' ? 'upstream.allow-plain-http' : "the entry's allow-plain-http";
  return [
    [
      parsed.href !== `${parsed.origin}/`,
      `${name}.url`,
      'expected scheme, host and port alone, since paths are forwarded unchanged',
    ],
    [
      isRemotePlainHttp(parsed) && !allowed,
      `${name}.url`,
      `prompts would go to ${parsed.host} in clear; use https://, or set ${allowance} if that address is inside this VM`,
    ],
    [
      // The host answers for names and sets routes, so it can stand in for a container that is down.
      isRemotePlainHttp(parsed) && Object.values(headers).some(looksLikeReference),
      `${name}.url`,
      `a secret in its headers would go to ${parsed.host} in clear; use https://, a socket or a loopback address`,
    ],
  ];
}

function serviceRules({ url, headers, 'ca-file': ca }: Config['usage'], name: string): ConflictRule[] {
  return [
    [!url && (ca || Object.keys(headers).length > 0), name, 'url is required'],
    [
      url && hasLogin(new URL(url)) && headers.authorization,
      `${name}.url`,
      `its user and password would not be sent, since ${name}.headers has authorization; remove one of the two`,
    ],
  ];
}

function redisRules({ 'redis-url': url, 'redis-password': password, usage }: Config): ConflictRule[] {
  if (!url) return [[password, 'redis-password', 'redis-url is required']];
  const parsed = new URL(url);
  const inUrl = parsed.password || parsed.searchParams.has('password');
  const secret = password || inUrl ? 'its password' : usage.url && 'usage records';
  return [
    [password && inUrl, 'redis-password', 'redis-url has a password too; remove one of the two'],
    [
      secret && parsed.protocol === 'redis:' && !isLoopback(parsed.hostname),
      'redis-url',
      `${secret} would go to ${parsed.host} in clear; use rediss://, with redis-ca-file for a CA of your own`,
    ],
  ];
}

function inferenceRules(config: Config): ConflictRule[] {
  const { upstreams, usage } = config;
  const hasSingle = config['upstream-port'] || !isDeepStrictEqual(config.upstream, schema.shape.upstream.parse({}));
  return [
    [
      upstreams && hasSingle,
      'upstreams',
      'takes the place of upstream and upstream-port: move their settings into its entries',
    ],
    ...(upstreams ?? []).flatMap((entry, index): ConflictRule[] => [
      [!entry.url === !entry.socket, `upstreams.${index}`, 'each entry needs either url or socket'],
      ...upstreamRules(entry, `upstreams.${index}`),
    ]),
    [usage.enabled === false && countsTokens(config), 'usage.enabled', 'usage.url and limits on tokens need counting'],
    [usage.enabled === false && config.receipts, 'usage.enabled', 'receipts need counting'],
    [config['behind-envoy'] && config.receipts, 'behind-envoy', 'such a gate sees no reply, so remove receipts'],
    ...serviceRules(usage, 'usage'),
    [
      config['behind-envoy'] && (countsTokens(config) || upstreams || config['isolate-callers']),
      'behind-envoy',
      'serves attestation alone: remove upstreams, usage, isolate-callers and the limits on tokens',
    ],
  ];
}

function conflictsIn(rules: ConflictRule[]): Conflict[] {
  return rules.filter(([broken]) => broken).map(([, setting, message]) => ({ setting, message }));
}

/** For a gate that starts locked. */
export function findLockConflicts({ secrets, 'behind-envoy': envoy }: Config): Conflict[] {
  return conflictsIn([
    [
      !secrets['owner-public-key'],
      'secrets.owner-public-key',
      'required, since the gate needs a secret; "teegate keys new-signer" makes one',
    ],
    [envoy, 'behind-envoy', 'such a gate cannot prove a connection, so it cannot be given secrets'],
  ]);
}

export function findConflicts(config: Config): Conflict[] {
  const { acme, attestation, collateral, tls, mtls, upstream, jwt, dependencies, endorsements, domain } = config;
  const envoy = config['behind-envoy'];
  const upstreams = [config['upstream-port'], upstream.url, upstream.socket].filter(Boolean).length;
  const jwks = [jwt['jwks-url'], jwt['jwks-file']].filter(Boolean).length;
  const privateFiles = [mtls.cert, mtls.key, mtls.ca].filter(Boolean).length;
  const needsPrivateFiles =
    envoy || privateFiles > 0 || mtls['listen-port'] !== undefined || dependencies.endpoints.length > 0;
  const httpChallenge = domain.length > 0 && acme.challenge === 'http-01';
  const ports = [
    config['listen-port'],
    config['metrics-port'],
    mtls['listen-port'],
    httpChallenge && acme['http-port'],
  ].filter(Boolean);
  const isOwn = (port: number | undefined): boolean =>
    ports.includes(port) && /^(|::|0\.0\.0\.0|127\.0\.0\.1|localhost)$/.test(config['listen-host'] ?? '');
  const localPortOf = ({ url = '' }): number => Number(/^https?:\/\/(?:127\.0\.0\.1|localhost):(\d+)/.exec(url)?.[1]);

  const rules: ConflictRule[] = [
    [!envoy && upstreams === 0 && !config.upstreams, 'upstream-port', 'required (or upstream.url, or upstream.socket)'],
    [upstreams > 1, 'upstream', 'set only one of upstream-port, upstream.url and upstream.socket'],
    ...upstreamRules(upstream, 'upstream'),
    ...inferenceRules(config),
    [isOwn(config['upstream-port']), 'upstream-port', 'the gate itself listens on this port'],
    [config.upstreams?.map(localPortOf).some(isOwn), 'upstreams', "the gate itself listens on an entry's port"],
    [
      new Set(ports).size < ports.length,
      'listen-port',
      'listen-port, metrics-port, mtls.listen-port and acme.http-port must differ',
    ],
    [
      envoy && (upstreams || domain.length || mtls['listen-port'] !== undefined),
      'behind-envoy',
      'serves attestation alone, over plain HTTP: remove the upstream, domain and mtls.listen-port',
    ],
    [!tls.cert !== !tls.key, tls.cert ? 'tls.cert' : 'tls.key', 'tls.cert and tls.key go together'],
    [tls.cert && domain.length, 'domain', 'a certificate comes from ACME (domain) or from files (tls.cert), not both'],
    [
      domain.some((name) => name.startsWith('*')) && acme.challenge !== 'dns-01',
      'domain',
      'a wildcard needs acme.challenge: dns-01',
    ],
    [acme.challenge === 'dns-01' && !acme['dns-hook'], 'acme.challenge', 'dns-01 needs acme.dns-hook'],
    [!acme['eab-key-id'] !== !acme['eab-hmac-key'], 'acme', 'eab-key-id and eab-hmac-key go together'],
    [
      needsPrivateFiles && privateFiles < 3,
      'mtls',
      'mtls.cert, mtls.key and mtls.ca are all required for mTLS, dependencies and behind-envoy',
    ],
    [jwks > 1, 'jwt', 'set jwks-url or jwks-file, not both'],
    [
      jwks === 0 && (jwt.issuer || jwt.audience.length || jwt['audience-claim'] !== 'aud'),
      'jwt',
      'jwks-url or jwks-file is required',
    ],
    [
      jwks && !(jwt.issuer && jwt.audience.length && jwt.algorithms.length),
      'jwt',
      'issuer, audience and algorithms are required',
    ],
    ...serviceRules(config['key-server'], 'key-server'),
    ...redisRules(config),
    [
      collateral['nvidia-key'] &&
        [collateral['rim-url'], collateral['ocsp-url']].some((url) => url && isRemotePlainHttp(new URL(url))),
      'collateral.nvidia-key',
      'it would be sent in clear; use https:// in collateral.rim-url and collateral.ocsp-url',
    ],
    [
      collateral['ca-file'] &&
        !(collateral['kds-url'] || collateral['pcs-url'] || collateral['rim-url'] || collateral['ocsp-url']),
      'collateral',
      'ca-file needs kds-url, pcs-url, rim-url or ocsp-url',
    ],
    [
      config['redis-ca-file'] && !/^rediss:/i.test(config['redis-url'] ?? ''),
      'redis-ca-file',
      'needs a redis-url that starts with rediss://',
    ],
    [
      dependencies.required && dependencies.endpoints.length === 0,
      'dependencies.required',
      'there are no dependencies.endpoints',
    ],
    [
      attestation.gpus && !collateral.enabled,
      'attestation.gpus',
      "GPUs cannot be verified without NVIDIA's collateral; set collateral.enabled",
    ],
    [!isRegExp(endorsements['signer-uri-regex'] ?? ''), 'endorsements.signer-uri-regex', 'not a regular expression'],
  ];
  return [...conflictsIn(rules), ...(secretNames(config).length > 0 ? findLockConflicts(config) : [])];
}

/** What is allowed but should not go unnoticed. */
export function findWarnings(config: Config, isLocked: boolean = secretNames(config).length > 0): string[] {
  const proxying = !config['behind-envoy'];
  const warnings: [applies: unknown, message: string][] = [
    [proxying && !requiresCredentials(config), 'no signer, key server or JWKS is set, so no request needs a key'],
    [
      config.secrets['owner-public-key'] && !isLocked,
      'secrets.owner-public-key is set, but no setting is secret:NAME, so the gate starts unlocked',
    ],
    [
      config['cache-dir'] && config.domain.length,
      'cache-dir holds the TLS key: it must be private to this VM (a RAM disk, or a disk that the host cannot read)',
    ],
    [
      !config['cache-dir'] && config.domain.length,
      'without cache-dir every start orders a new certificate, and CAs limit how many they issue',
    ],
    [
      !config.collateral.enabled,
      'collateral is off: none is stapled, and dependencies are not checked for revocation or TCB status',
    ],
    [
      config.dependencies.endpoints.length && config.endorsements['allowed-domains'].length === 0,
      'endorsements.allowed-domains is empty, so a dependency can make the gate fetch from any public host',
    ],
    [
      config.endorsements['signer-uri'] && config.endorsements['signer-uri-regex'],
      'endorsements.signer-uri is set, so signer-uri-regex is ignored',
    ],
  ];
  return warnings.filter(([applies]) => applies).map(([, message]) => message);
}
