/** From a config and a workload to a measured image. docs/image.md is the manual. */
import { appendFileSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { stringify } from 'yaml';
import { stageConfig } from './config.js';
import { makeDisk, makeEsp, makeUki, makeVolume, planDisks } from './disk.js';
import { encryptVolume, refuseKeyIn } from './encrypt.js';
import { readFlags } from './flags.js';
import { buildKernel, COMPILERS, KERNEL_SOURCE } from './kernel.js';
import { commandLineOf, manifestOf } from './manifest.js';
import { DAEMON_PACKAGES, fetchDriver, stageDriver } from './nvidia.js';
import { buildGate, describeBuilder, fetchDebian, fetchNode, installedVersions } from './packages.js';
import { makeInitrd, SYSTEM_PACKAGES, stageRoot } from './system.js';
import { sha256, teegate, UsageError, write } from './tools.js';
import { stageModel, stageWorkload } from './workload.js';

/** @typedef {import('./flags.js').Flags} Flags */
/** @typedef {(name: string) => string} At The path of a name in the work folder. */

/**
 * @template T, U
 * @param {Record<string, T>} object
 * @param {(value: T, name: string) => U} change
 */
const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value, name)]));

/**
 * The dotted names of the values that are not the same in both.
 * @param {unknown} ours
 * @param {unknown} theirs
 * @param {string} name
 * @returns {string[]}
 */
function differences(ours, theirs, name) {
  if (!(ours instanceof Object && theirs instanceof Object)) return ours === theirs ? [] : [name];
  return Object.keys({ ...ours, ...theirs }).flatMap((key) =>
    differences(Reflect.get(ours, key), Reflect.get(theirs, key), `${name}.${key}`),
  );
}

/**
 * Fetches and compiles all that is not the operator's, and fills the root volume's tree.
 * @param {Flags} flags
 * @param {number} gpus
 * @param {At} at
 */
function buildSystem({ nvidia, reproduce }, gpus, at) {
  console.error('Fetching packages and compiling the gate');
  const driver = nvidia && fetchDriver(nvidia, gpus, at('nvidia'), reproduce?.inputs.nvidia?.debian);
  const packages = [KERNEL_SOURCE, ...SYSTEM_PACKAGES, ...(driver ? DAEMON_PACKAGES : [])];
  const compilers = installedVersions(COMPILERS);
  const inputs = {
    ...describeBuilder(compilers),
    debian: fetchDebian(packages, at('debian'), reproduce?.inputs.debian),
    nvidia: driver?.inputs,
    conda: fetchNode(at('node')),
    npm: buildGate(at('gate')),
  };
  const kernel = buildKernel(at('debian'), compilers);
  stageRoot({ debian: at('debian'), node: at('node'), gate: at('gate') }, at('root'));
  if (driver) stageDriver(driver, { kernel, debian: at('debian'), root: at('root') });
  const boot = {
    stub: at('debian/usr/lib/systemd/boot/efi/linuxx64.efi.stub'),
    kernel: join(kernel, 'bzImage'),
    initrd: makeInitrd(at('debian'), at('initrd')),
  };
  return { inputs, boot };
}

/**
 * Leaves the results in the folder `out` below `work`, and returns their record.
 * @param {Flags} flags
 * @param {string} work
 */
function build(flags, work) {
  /** @type {At} */
  const at = (name) => join(work, name);
  const [uki, manifest, policy] = [at('out/uki.efi'), at('out/manifest'), at('out/policy.yaml')];

  const { warnings, ports, gpus } = stageConfig(flags, at('config'));
  for (const warning of warnings) console.error(`warning: ${warning}`);
  if (flags.model) stageModel(flags.model, at('model'));
  const workload = stageWorkload(flags, at('workload'));
  if (flags.encryptModel) refuseKeyIn(flags.encryptModel, work, ['config', 'workload']);
  const { inputs, boot } = buildSystem(flags, gpus, at);

  console.error('Writing the volumes and the disk');
  const names = ['root', 'config', 'workload', ...(flags.model ? ['model'] : [])];
  const volumes = Object.fromEntries(names.map((name) => [name, makeVolume(at(name))]));
  if (volumes.model && flags.encryptModel) encryptVolume(volumes.model, flags.encryptModel);
  const pins = mapValues(volumes, ({ root, blocks }) => `${root}:${blocks}`);
  const manifestText = manifestOf(flags, pins, ports, workload);
  write(manifest, manifestText);
  const commandLine = commandLineOf(flags, pins, manifestText);
  makeUki({ ...boot, commandLine }, work, uki);

  teegate([...flags.measure, '--pins-cover', 'workload', '--write-policy', policy], { cwd: at('out') });
  if (inputs.nvidia) {
    appendFileSync(policy, stringify({ gpus: { 'min-count': gpus, 'driver-versions': [inputs.nvidia.version] } }));
  }

  const partitions = { esp: makeEsp(uki, at('esp')), manifest, ...mapValues(volumes, ({ file }) => file) };
  const disks = mapValues(planDisks(partitions, flags.platform), (share, name) => makeDisk(share, at(`out/${name}`)));
  const offsets = Object.assign({}, ...Object.values(disks));

  const { platform: name, command, env, measurement, ovmf, vcpus, vcpuType, vcpuSig } = flags;
  const platform = {
    name,
    measurement,
    ovmf_sha256: ovmf && sha256(ovmf),
    vcpus,
    vcpu_type: vcpuType,
    vcpu_sig: vcpuSig,
  };
  const outputs = [...Object.keys(disks), 'uki.efi', 'policy.yaml'].map((file) => [file, sha256(at(`out/${file}`))]);
  const record = {
    version: 1,
    inputs: { ...inputs, workload: { image: workload.digest, command, env }, platform },
    volumes: mapValues(volumes, ({ root, blocks }, volume) => ({ root, blocks, offset: offsets[volume] })),
    command_line: commandLine,
    outputs: Object.fromEntries(outputs),
  };
  write(at('out/record.json'), `${JSON.stringify(record, null, 2)}\n`);
  return record;
}

function main() {
  process.umask(0o022);
  // Ctrl-C then ends only the program that is running, whose failure lets the work folder be removed.
  process.on('SIGINT', () => {});
  const flags = readFlags();
  const out = resolve(flags.out);
  // Beside the results, which then appear all at once, and not in /tmp, which may be too small for a model.
  mkdirSync(dirname(out), { recursive: true });
  const work = mkdtempSync(`${out}.partial-`);
  try {
    const record = build(flags, work);
    if (flags.reproduce && differences(record.outputs, flags.reproduce.outputs, '').length > 0) {
      const names = differences(record, flags.reproduce, 'record');
      throw new Error(`the image is not the recorded one. These differ:\n${names.join('\n')}`);
    }
    renameSync(join(work, 'out'), out);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  console.log(`Wrote ${new Intl.ListFormat('en-GB').format(readdirSync(out))} to ${flags.out}.`);
  if (flags.reproduce) console.log('The image and the policy are the recorded ones.');
}

try {
  main();
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}
