/** Checks that a gate's config suits the image, and gathers it with the files that it names. */
import { statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { copy, teegate, UsageError } from './tools.js';

const PLACEHOLDER = 'SECRET';

/**
 * The settings that the host may complete at boot. Each gives its variable, and the text around the secret.
 * The image accepts only letters, digits, `_`, `-` and `:` there, so it cannot change a URL's host.
 */
export const SECRETS = {
  'acme.eab-hmac-key': () => ['TEEGATE_ACME_EAB_HMAC_KEY=', ''],
  'redis-password': () => ['TEEGATE_REDIS_PASSWORD=', ''],
  'redis-url': (config) => {
    if (!config['redis-url']) throw new UsageError('--secret redis-url needs a redis-url in the config');
    const { protocol, host, pathname, search } = new URL(config['redis-url']);
    if (protocol !== 'rediss:')
      throw new UsageError('--secret redis-url needs rediss://, or it would be sent in clear');
    if (search) throw new UsageError('--secret redis-url needs a redis-url without a query');
    return [`TEEGATE_REDIS_URL=${protocol}//`, `@${host}${pathname}`];
  },
};

/** A name is refused even if it is `localhost`, since the host answers DNS. */
function isInside({ 'upstream-port': port, upstream, upstreams = [upstream] }) {
  return Boolean(port) || upstreams.every(({ url }) => url && new URL(url).hostname === '127.0.0.1');
}

function refusals(config, platform) {
  const { acme, attestation, endorsements, mtls, tls } = config;
  const onDisk = (folder) => folder && !`${folder}/`.startsWith('/run/teegate/');
  // Detection prefers plain SNP on such an instance, and that evidence has no PCRs.
  const platforms = platform === 'nitro-tpm-snp' ? [platform] : [platform, 'auto'];
  const rules = [
    [!isInside(config), 'upstream', 'prompts must stay in the VM: set upstream-port, or an upstream.url on 127.0.0.1'],
    [tls.key, 'tls.key', 'the host can read the image: use ACME or a self-signed certificate'],
    [mtls.key, 'mtls.key', 'the host can read the image, so it can hold no private key'],
    [acme['dns-hook'], 'acme.dns-hook', 'the image runs no hook: use tls-alpn-01 or http-01'],
    [config['listen-host'], 'listen-host', "remove it: the VM's address comes from DHCP"],
    [!config['listen-port'], 'listen-port', 'expected a fixed port, since the firewall opens only that'],
    [onDisk(config['cache-dir']), 'cache-dir', 'only /run/teegate is writable'],
    [onDisk(config['state-dir']), 'state-dir', 'only /run/teegate is writable'],
    [onDisk(endorsements['tuf-cache-dir']), 'endorsements.tuf-cache-dir', 'only /run/teegate is writable'],
    [attestation['device-root'], 'attestation.device-root', 'remove it: to test an image, pass --simulate'],
    [attestation['quote-service'], 'attestation.quote-service', 'remove it: the image has no vsock driver'],
    [
      attestation.gpus,
      'attestation.gpus',
      'the image has no GPU driver: remove it, and boot the image on a VM without a GPU',
    ],
    [!platforms.includes(attestation.platform), 'attestation.platform', `expected ${platform}, as in --platform`],
  ];
  return rules.filter(([broken]) => broken).map(([, setting, message]) => `${setting}: ${message}`);
}

/** `teegate check` has made every file's path absolute. Routes and folders are the only other such values. */
function filesOf(settings) {
  return Object.entries(settings).flatMap(([key, value]) => {
    if (key === 'upstreams') return value.flatMap(filesOf);
    if (typeof value === 'object') return Array.isArray(value) ? [] : filesOf(value ?? {});
    return String(value).startsWith('/') && !/-(path|dir)$/.test(key) ? [value] : [];
  });
}

function portsOf(config) {
  const challenge = config.domain.length > 0 && config.acme.challenge === 'http-01' && config.acme['http-port'];
  // A port that the gate holds on one address alone would be free for the workload on another.
  const metrics = (config['metrics-host'] ?? '0.0.0.0') === '0.0.0.0' && config['metrics-port'];
  return [config['listen-port'], metrics, challenge].filter(Boolean);
}

/** Fills `folder`, which becomes /etc/teegate. */
export function stageConfig({ config: file, platform, secret }, folder) {
  // A secret that is a whole setting must be there for the config to be judged.
  const env = secret && secret !== 'redis-url' ? { [SECRETS[secret]()[0].slice(0, -1)]: PLACEHOLDER } : {};
  const check = (path) => JSON.parse(teegate(['check', '--json', '-c', path], { env }));
  const { config, warnings } = check(file);
  const problems = refusals(config, platform);
  if (problems.length > 0) throw new UsageError(problems.map((problem) => `${file}: ${problem}`).join('\n'));

  const source = dirname(resolve(file));
  const isBelow = (parent, path) => !relative(parent, path).startsWith('../');
  const stray = (path) =>
    new UsageError(`${file}: keep ${path} in the config's folder, and name it by a relative path`);
  copy(file, join(folder, 'config.yaml'));
  for (const path of filesOf(config)) {
    if (!isBelow(source, path) || !statSync(path, { throwIfNoEntry: false })?.isFile()) throw stray(path);
    copy(path, join(folder, relative(source, path)));
  }
  // Only the copy shows which paths were written as absolute ones.
  const absolute = filesOf(check(join(folder, 'config.yaml')).config).find((path) => !isBelow(folder, path));
  if (absolute) throw stray(absolute);

  return { warnings, ports: portsOf(config), secret: secret && SECRETS[secret](config) };
}
