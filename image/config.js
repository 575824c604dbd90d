/** Checks that a gate's config suits the image, and gathers it with the files that it names. */
import { statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { copy, teegate, UsageError } from './tools.js';

/** @typedef {import('../src/config/schema.ts').Config} Config */
/** @typedef {{ config: Config, warnings: string[], clear_credentials: string[] }} Checked */
/** @typedef {Pick<import('./flags.js').Flags, 'config' | 'platform' | 'nvidia' | 'encryptModel'>} Flags */

/** @type {(path: string) => Checked} */
const check = (path) => JSON.parse(teegate(['check', '--json', '-c', path]));

/**
 * A name is refused even if it is `localhost`, since the host answers DNS.
 * @param {Config} config
 */
function isInside({ 'upstream-port': port, upstream, upstreams }) {
  return Boolean(port) || (upstreams ?? [upstream]).every(({ url }) => url && new URL(url).hostname === '127.0.0.1');
}

/**
 * @param {Checked} checked
 * @param {Flags} flags
 */
function refusals({ config, clear_credentials: credentials }, { platform, nvidia, encryptModel }) {
  const { acme, attestation, endorsements, mtls, secrets, tls } = config;
  /** @param {string | undefined} folder */
  const onDisk = (folder) => folder && !`${folder}/`.startsWith('/run/teegate/');
  // Detection prefers plain SNP on such an instance, and that evidence has no PCRs.
  const platforms = platform === 'nitro-tpm-snp' ? [platform] : [platform, 'auto'];
  /** @type {[broken: unknown, setting: string, advice: string][]} */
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
    [
      attestation['quote-service'],
      'attestation.quote-service',
      "remove it: the image has no vsock driver, and gets quotes through QEMU's quote-generation-socket",
    ],
    [!nvidia && attestation.gpus, 'attestation.gpus', 'the image has no GPU driver: pass --nvidia'],
    [nvidia && attestation.gpus === 0, 'attestation.gpus', 'with --nvidia, the gate must attest the GPUs: remove it'],
    [nvidia && !config.collateral.enabled, 'collateral.enabled', "the gate needs NVIDIA's collateral to verify GPUs"],
    [!platforms.includes(attestation.platform), 'attestation.platform', `expected ${platform}, as in --platform`],
    [
      encryptModel && !secrets['owner-public-key'],
      'secrets.owner-public-key',
      "--encrypt-model needs it, to know who may send the model's key",
    ],
  ];
  const inClear = 'the host can read the image: write secret:NAME in place of a credential, and keep it out of URLs';
  return [
    ...rules.filter(([broken]) => broken).map(([, setting, advice]) => `${setting}: ${advice}`),
    ...credentials.map((setting) => `${setting}: ${inClear}`),
  ];
}

/**
 * `teegate check` has made every file's path absolute. Routes and folders are the only other such values.
 * @param {object} settings
 * @returns {string[]}
 */
function filesOf(settings) {
  return Object.entries(settings).flatMap(([key, value]) => {
    if (key === 'upstreams') return value.flatMap(filesOf);
    if (typeof value === 'object') return Array.isArray(value) ? [] : filesOf(value ?? {});
    return String(value).startsWith('/') && !/-(path|dir)$/.test(key) ? [value] : [];
  });
}

/** @param {Config} config */
function portsOf(config) {
  const challenge = config.domain.length > 0 && config.acme.challenge === 'http-01' && config.acme['http-port'];
  // A port that the gate holds on one address alone would be free for the workload on another.
  const metrics = (config['metrics-host'] ?? '0.0.0.0') === '0.0.0.0' && config['metrics-port'];
  return [config['listen-port'], metrics, challenge].filter(Boolean);
}

/**
 * Fills `folder`, which becomes /etc/teegate. `gpus` is the fewest GPUs with which the gate serves, if it has a driver.
 * @param {Flags} flags
 * @param {string} folder
 */
export function stageConfig(flags, folder) {
  const file = flags.config;
  const checked = check(file);
  const { config } = checked;
  // `teegate check` does not know that the model's key locks the gate.
  const warnings = checked.warnings.filter((text) => !(flags.encryptModel && text.includes('starts unlocked')));
  const problems = refusals(checked, flags);
  if (problems.length > 0) throw new UsageError(problems.map((problem) => `${file}: ${problem}`).join('\n'));

  const source = dirname(resolve(file));
  /** @type {(parent: string, path: string) => boolean} */
  const isBelow = (parent, path) => !relative(parent, path).startsWith('../');
  /** @param {string} path */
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

  return { warnings, ports: portsOf(config), gpus: config.attestation.gpus ?? 1 };
}
