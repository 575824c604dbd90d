/** attestation-server's TOML file and variables, translated into teegate's settings. */

import { dirname } from 'node:path';
import { parse, TomlError } from 'smol-toml';
import { UsageError } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { didYouMean } from '../util/text.ts';
import { type Descriptor, PLATFORMS } from '../verify/platforms.ts';
import { type Environment, refuseMisspelt, variableName } from './environment.ts';
import { flag } from './fields.ts';
import { type ConfigLayer, holdsNothing, isEmpty, layerOf } from './layer.ts';

const PREFIX = 'ATTESTATION_SERVER_';
const MAX_KEY_LENGTH = 100;

/** Its key, our name for it, and its default where ours differs. */
const RENAMED: [key: string, name: string, fallback?: unknown][] = [
  ['log.format', 'log.format'],
  ['log.level', 'log.level'],
  ['server.host', 'listen-host', '127.0.0.1'],
  ['server.port', 'listen-port', 8187],
  ['paths.build_info', 'attestation.build-info', '/etc/build-info.json'],
  ['paths.endorsements', 'endorsements.urls-file', '/etc/endorsements.json'],
  ['report.evidence.sevsnp_vmpl', 'attestation.vmpl'],
  ['report.user_data.env', 'attestation.user-data'],
  ['tpm.algorithm', 'attestation.tpm', 'sha384'],
  ['ratelimit.requests_per_second', 'attestation.rate-limit', 1],
  ['ratelimit.burst', 'attestation.rate-burst', 1],
  ['ratelimit.stall_timeout', 'attestation.stall-timeout'],
  ['revocation.enabled', 'collateral.enabled'],
  ['revocation.refresh_interval', 'collateral.refresh-interval'],
  ['secure_boot.enforce', 'attestation.require-secure-boot'],
  ['endorsements.dnssec', 'endorsements.dnssec'],
  ['endorsements.allowed_domains', 'endorsements.allowed-domains'],
  ['endorsements.client.timeout', 'endorsements.timeout'],
  ['endorsements.cosign.verify', 'endorsements.sigstore'],
  ['endorsements.cosign.url_suffix', 'endorsements.signature-suffix'],
  ['endorsements.cosign.tuf_cache_path', 'endorsements.tuf-cache-dir'],
  ['endorsements.cosign.build_signer.uri', 'endorsements.signer-uri'],
  ['endorsements.cosign.build_signer.uri_regex', 'endorsements.signer-uri-regex'],
  ['http.allow_proxy', 'allow-outbound-proxy'],
  ['http.cache.size', 'endorsements.cache-size'],
  ['http.cache.default_ttl', 'endorsements.default-ttl'],
  ['dependencies.endpoints', 'dependencies.endpoints'],
  ['tls.public.cert_path', 'tls.cert'],
  ['tls.public.key_path', 'tls.key'],
  ['tls.private.cert_path', 'mtls.cert'],
  ['tls.private.key_path', 'mtls.key'],
  ['tls.private.ca_path', 'mtls.ca'],
];

const KINDS = ['nitronsm', 'nitrotpm', 'sevsnp', 'tdx'];
const SWITCHES = [
  'tpm.enabled',
  'ratelimit.enabled',
  'tls.public.skip_verify',
  ...KINDS.map((kind) => `report.evidence.${kind}`),
];
const KEYS = [...RENAMED.map(([key]) => key), ...SWITCHES];

/** Guards that attestation-server's own sample config spells out as empty, so in a file that means absent. */
const EMPTY_IN_SAMPLE = /^(endorsements\.(allowed_domains|cosign\.build_signer\.)|dependencies\.endpoints)/;
/** An empty variable for one of these leaves a default that is safe. */
const SAFE_UNSET = ['tls.public.skip_verify', ...RENAMED.filter((row) => row.length > 2).map(([key]) => key)];

type Found = Map<string, { value: unknown; place: string }>;

/** Goes no deeper than a name can be long, since one dotted key can nest tables by the thousand. */
function flatten(table: Record<string, unknown>, prefix = ''): [string, unknown][] {
  return Object.entries(table).flatMap(([key, value]): [string, unknown][] =>
    isObject(value) && prefix.length + key.length < MAX_KEY_LENGTH
      ? flatten(value, `${prefix}${key}.`)
      : [[prefix + key, value]],
  );
}

/** The parser keeps no positions, so find the line that assigns `key` below its table's heading. */
function lineOf(source: string, key: string): number {
  let table = '';
  const index = source.split('\n').findIndex((line) => {
    const bare = line.replace(/[\s"']/g, '');
    const heading = /^\[([\w.]+)\]/.exec(bare)?.[1];
    if (heading) table = `${heading}.`;
    return !heading && `${key}.`.startsWith(`${table}${bare.split('=', 1)[0]}.`);
  });
  return Math.max(index, 0) + 1;
}

function readToml(source: string, path: string): Found {
  const found: Found = new Map();
  try {
    for (const [key, value] of flatten(parse(source))) {
      const place = `${path}:${lineOf(source, key)}`;
      if (!KEYS.includes(key))
        throw new UsageError(`${place}: ${key.slice(0, MAX_KEY_LENGTH)}: unknown key${didYouMean(key, KEYS)}`);
      if (!(EMPTY_IN_SAMPLE.test(key) && holdsNothing(value))) found.set(key, { value, place: `${place} (${key})` });
    }
  } catch (error) {
    throw error instanceof TomlError
      ? new UsageError(`${path}:${error.line}: ${error.message.split('\n', 1)[0]}`)
      : error;
  }
  return found;
}

export function attestationServerLayer(
  file: { path: string; source: string } | undefined,
  environment: Environment,
): ConfigLayer {
  const found: Found = file ? readToml(file.source, file.path) : new Map();
  refuseMisspelt(
    environment,
    PREFIX,
    [...KEYS, 'config_file'].map((key) => variableName(PREFIX, key)),
  );
  for (const key of KEYS) {
    const place = variableName(PREFIX, key);
    const value = environment[place];
    const isUnset = value === undefined || (isEmpty(value) && (found.has(key) || SAFE_UNSET.includes(key)));
    if (!isUnset) found.set(key, { value, place });
  }

  const isOn = (key: string): boolean => {
    const { value = false, place = '' } = found.get(key) ?? {};
    const parsed = flag.safeParse(value);
    if (!parsed.success) throw new UsageError(`${place}: ${parsed.error.issues[0]?.message}`);
    return parsed.data;
  };
  const origin = file?.path ?? 'environment';
  const kinds = KINDS.filter((kind) => isOn(`report.evidence.${kind}`)).join('+');
  const kindsOf = ({ pieces }: Descriptor): string => pieces.map(({ kind }) => kind).join('+');
  const platform = kinds === '' ? 'auto' : Object.entries(PLATFORMS).find(([, one]) => kindsOf(one) === kinds)?.[0];
  if (!platform) {
    throw new UsageError(`${origin}: report.evidence: ${kinds} cannot be combined; only nitrotpm and sevsnp can`);
  }

  const derived = {
    'behind-envoy': true,
    'attestation.api-v1': true,
    'attestation.platform': platform,
    'tls.require-web-pki': !isOn('tls.public.skip_verify'),
    ...(!isOn('tpm.enabled') && { 'attestation.tpm': 'off' }),
    ...(!isOn('ratelimit.enabled') && { 'attestation.rate-limit': 0 }),
  };
  const renamed = RENAMED.map(([key, name, value]) => ({ name, value, place: origin, ...found.get(key) }));
  return layerOf(
    [
      ...renamed.filter(({ value }) => value !== undefined),
      ...Object.entries(derived).map(([name, value]) => ({ name, value, place: origin })),
    ],
    file && dirname(file.path),
  );
}
