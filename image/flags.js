/** The build's command line. */
import { existsSync, readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { UsageError } from './tools.js';

/**
 * @typedef {object} Flags
 * @property {string} config
 * @property {string} workload
 * @property {string[]} command
 * @property {string[]} env
 * @property {string} [model]
 * @property {string} [encryptModel] The key itself, in lower case.
 * @property {import('./nvidia.js').Source} [nvidia]
 * @property {string} platform
 * @property {string} [measurement]
 * @property {string} [ovmf]
 * @property {string} [vcpus]
 * @property {string} [vcpuType]
 * @property {string} [vcpuSig]
 * @property {string[]} measure The arguments of a teegate command that is to run in the folder of results.
 * @property {string} out
 * @property {Recorded} [reproduce]
 * @property {boolean} [simulate]
 * @property {boolean} [showOutput]
 */

/** @typedef {import('./packages.js').Packages} Packages */
/** @typedef {{ inputs: { debian: Packages, nvidia?: { debian?: Packages } }, outputs: object }} Recorded */

/**
 * For each platform, the arguments of `teegate measure`, and the flags that are passed on to it.
 * @type {Record<string, { measure: string, needs: string[] }>}
 */
const PLATFORMS = {
  'az-snp': { measure: 'uki uki.efi --platform az-snp', needs: ['measurement'] },
  'az-tdx': { measure: 'uki uki.efi --platform az-tdx', needs: ['measurement'] },
  'nitro-tpm': { measure: 'uki uki.efi --platform nitro-tpm', needs: [] },
  'nitro-tpm-snp': { measure: 'uki uki.efi --platform nitro-tpm-snp', needs: ['measurement'] },
  snp: { measure: 'snp --kernel uki.efi', needs: ['ovmf', 'vcpus', 'vcpu-type'] },
  tdx: { measure: 'tdx --uki uki.efi', needs: ['ovmf'] },
};

const MAX_KEY_FILE_BYTES = 1024;

const EXAMPLE = `
Example:
  node image/build.js --config image/example/config.yaml --workload image/example/workload \\
    --model image/example/model --platform nitro-tpm --out out -- node server.js`;

/**
 * @param {string} text
 * @param {string[]} earlier
 */
function addVariable(text, earlier) {
  if (!/^[A-Za-z_]\w*=/.test(text)) throw new InvalidArgumentError('Expected NAME=VALUE.');
  return [...earlier, text];
}

/** @param {string} path */
function existingFile(path) {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) throw new InvalidArgumentError('There is no such file.');
  return resolve(path);
}

/** @param {string} name */
function readPlatform(name) {
  if (Object.hasOwn(PLATFORMS, name)) return name;
  throw new InvalidArgumentError(
    name.startsWith('gcp')
      ? "On Google Cloud, the evidence does not prove which kernel Google's firmware started, so no policy can pin the image."
      : `Expected one of ${Object.keys(PLATFORMS).join(', ')}.`,
  );
}

/** @param {string} text */
function readDriver(text) {
  if (text === 'debian') return text;
  const [, file, sha256] = /^(.+)@sha256:([\da-f]{64})$/is.exec(text) ?? [];
  if (!file || !sha256) throw new InvalidArgumentError("Expected debian, or NVIDIA's .run file as FILE@sha256:HEX.");
  return { file: existingFile(file), sha256: sha256.toLowerCase() };
}

/**
 * Commander would repeat the argument in its error, which may be the key in place of its file.
 * @param {string} path
 */
function readKey(path) {
  const stats = statSync(path, { throwIfNoEntry: false });
  const key = stats?.isFile() && stats.size <= MAX_KEY_FILE_BYTES ? readFileSync(path, 'utf8').trim() : '';
  if (/^[\da-f]{64}$/i.test(key)) return key.toLowerCase();
  throw new UsageError('--encrypt-model: expected a file of 64 hex digits, as "openssl rand -hex 32" prints them');
}

/** @param {string} path */
function readRecord(path) {
  try {
    const record = JSON.parse(readFileSync(path, 'utf8').trim());
    if (record.version === 1 && record.inputs.debian && record.outputs) return record;
  } catch {}
  throw new InvalidArgumentError("Expected an earlier build's record.json, of version 1.");
}

function define() {
  return new Command('node image/build.js')
    .description('Builds a bootable disk, its UKI, a record of its inputs and the policy for its clients.')
    .argument('<command...>', 'what starts the workload, after --')
    .requiredOption('-c, --config <file>', "the gate's YAML config")
    .requiredOption('--workload <source>', 'a folder, or an OCI image as REGISTRY/NAME@sha256:HEX')
    .option('--model <folder>', 'becomes /model')
    .option(
      '--encrypt-model <key-file>',
      'keep the model from the host, until "teegate unlock" brings this key',
      readKey,
    )
    .option('--nvidia <source>', "add a GPU driver: NVIDIA's .run file as FILE@sha256:HEX, or debian", readDriver)
    .option('--env <NAME=VALUE>', 'a variable for the workload; can be repeated', addVariable, [])
    .requiredOption('--platform <name>', `where the image will run: ${Object.keys(PLATFORMS).join(', ')}`, readPlatform)
    .option('--measurement <hex>', "the launch digest of the cloud's firmware")
    .option('--ovmf <file>', 'the firmware, for snp and tdx', existingFile)
    .option('--vcpus <count>', 'for snp')
    .option('--vcpu-type <name>', 'for snp')
    .addOption(new Option('--vcpu-sig <hex>', "a CPU's signature, in place of --vcpu-type").conflicts('vcpuType'))
    .requiredOption('--out <folder>', 'a new folder for the results')
    .option(
      '--reproduce <record>',
      "use this record's Debian packages, and fail unless the image is the same",
      readRecord,
    )
    .option('--simulate', 'run the gate on a simulated TEE, which the policy refuses')
    .option('--show-output', "with --simulate, print the workload's output on the console")
    .addHelpText('after', EXAMPLE)
    .exitOverride(({ exitCode }) => process.exit(exitCode && 2));
}

/** @returns {Flags} */
export function readFlags() {
  const command = define().parse();
  const flags = /** @type {Flags} */ (command.opts());
  const { measure = '', needs = [] } = PLATFORMS[flags.platform] ?? {};
  const { measurement, ovmf, vcpus, vcpuType, vcpuSig } = flags;
  const given = Object.entries({ measurement, ovmf, vcpus, [vcpuSig ? 'vcpu-sig' : 'vcpu-type']: vcpuSig ?? vcpuType });
  for (const [name, value] of given) {
    if (needs.includes(name.replace('-sig', '-type')) === Boolean(value)) continue;
    throw new UsageError(`--platform ${flags.platform} ${value ? 'takes no' : 'needs'} --${name}`);
  }
  if (flags.showOutput && !flags.simulate) {
    throw new UsageError('--show-output could leak prompts, so it needs --simulate');
  }
  if (flags.encryptModel && !flags.model) throw new UsageError('--encrypt-model needs --model');
  if (existsSync(flags.out)) throw new UsageError(`--out: ${flags.out} exists already; remove it or name a new folder`);
  const passed = given.flatMap(([name, value]) => (value ? [`--${name}`, value] : []));
  return { ...flags, command: command.args, measure: ['measure', ...measure.split(' '), ...passed] };
}
