/** Written policies and endorsements, against evidence from machines that booted the image, and from others. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { verifyTrusted } from '../../src/index.ts';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { scratch, teegate } from '../support/cli.js';
import { startPublisher } from '../support/endorsements.js';
import { documentOf, entriesOf, json, refusal, sha } from '../support/evidence.js';
import { eif, firmware, KERNEL, uki } from './files.js';

const [snp, tdx, nitro] = await Promise.all([simulateSnp(), simulateTdx(), simulateNitro()]);
const [azureSnp, azureTdx] = await Promise.all([simulateAzure(snp), simulateAzure(tdx)]);
const SNP = 'snp --ovmf OVMF.fd --vcpus 2 --vcpu-type EPYC-v4';
const LAYERS = ['firmware', 'kernel', 'workload'];

/** Simulated machines that show these values. */
const MACHINES = {
  snp: ({ launch_digest }) => snp.with({ report: { measurement: launch_digest } }),
  tdx: ({ launch_digest, events, ...rtmrs }) => tdx.with({ body: { mr_td: launch_digest, ...rtmrs } }),
  nitro: ({ pcrs }) => nitro.with({ pcrs }),
  'nitro-tpm': ({ pcrs }) => nitro.with({ tpm: true, pcrs }),
  'nitro-tpm-snp': ({ pcrs }) => ({
    evidence: (digest) => nitro.with({ tpm: true, pcrs }).evidence(digest, snp),
    collateral: snp.collateral,
  }),
  'az-snp': ({ pcrs }) => azureSnp.with({ pcrs }),
  'az-tdx': ({ pcrs }) => azureTdx.with({ pcrs }),
};

const COMPOSE = '{"manifest_version":2,"runner":"docker-compose","docker_compose_file":"services: {}"}';
const IMAGE = `example/app@sha256:${'0a'.repeat(32)}`;

async function measure(line, policy = 'policy.yaml') {
  const cwd = scratch();
  const files = { 'OVMF.fd': firmware(), 'gate.efi': uki(), 'gate.eif': eif(), vmlinuz: KERNEL, 'app.json': COMPOSE };
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(cwd, name), bytes);
  const args = `measure ${line} --json --write-policy ${policy}${line.includes('--compose') ? '' : ' --write-endorsement endorsement.json'}`;
  const { status, stdout, stderr } = await teegate(args.split(' '), { cwd });
  expect(status, stderr).toBe(0);
  return { cwd, stderr, values: JSON.parse(stdout), read: (name) => readFileSync(join(cwd, name), 'utf8') };
}

function verifyWithPolicy(cwd, machine) {
  const args = 'verify - --policy policy.yaml --offline --allow-simulated --json';
  return teegate(args.split(' '), { cwd, input: entriesOf(machine) });
}

async function verifyEndorsed(endorsement, machine) {
  const host = await startPublisher();
  const document = json(documentOf(machine, { endorsements: [host.publish('/a.json', endorsement)] }));
  const policy = { endorsements: { repository: 'example/model', workflow: '.github/workflows/release.yml' } };
  return verifyTrusted(document, { allowSimulated: true, trust: host.options, policy });
}

/** The values with one register changed. */
function changing(values, register) {
  const other = (hex) => 'a'.repeat(hex.length);
  if (register in values) return { ...values, [register]: other(values[register]) };
  return { pcrs: { ...values.pcrs, [register]: other(values.pcrs[register]) } };
}

it.each([
  ['snp', SNP, 'firmware', 'launch_digest', 'the firmware, the number'],
  ['snp', `${SNP} --kernel gate.efi`, 'kernel', 'launch_digest', 'the firmware, the number'],
  ['snp', `${SNP} --kernel gate.efi --pins-cover workload`, 'workload', 'launch_digest', 'the firmware, the number'],
  ['tdx', 'tdx --ovmf OVMF.fd', 'firmware', 'launch_digest', "the firmware's code"],
  ['tdx', 'tdx --ovmf OVMF.fd --kernel vmlinuz --append ro', 'kernel', 'rt_mr1', 'the kernel'],
  ['tdx', 'tdx --ovmf OVMF.fd --uki gate.efi --pins-cover workload', 'workload', 'rt_mr2', 'the command line'],
  ['nitro', 'eif gate.eif', 'workload', 2, "the image's other ramdisks"],
  ['nitro-tpm', 'uki gate.efi --platform nitro-tpm', 'kernel', 12, 'a command line, add-ons'],
  [
    'nitro-tpm-snp',
    `uki gate.efi --platform nitro-tpm-snp --measurement ${snp.measurement} --pins-cover workload`,
    ...['workload', 4, 'the boot loaders'],
  ],
  ['nitro-tpm', 'uki gate.efi --platform nitro-tpm', 'kernel', 2, 'the drivers and option ROMs'],
  ['az-snp', `uki gate.efi --platform az-snp --measurement ${snp.measurement}`, 'kernel', 11, 'the unified kernel'],
  ['az-tdx', `uki gate.efi --platform az-tdx --measurement ${tdx.measurement}`, 'kernel', 4, 'the boot loaders'],
])('on %s, the pins of `%s` cover the %s, and refuse another %s', async (platform, line, layer, register, feeds) => {
  const { cwd, values, read, stderr } = await measure(line);
  const [booted, other] = [values, changing(values, register)].map(MACHINES[platform]);
  const passed = { verified: true, platform, covers: LAYERS.slice(0, LAYERS.indexOf(layer) + 1) };
  expect(stderr.includes('cover only the firmware')).toBe(layer === 'firmware');

  expect(JSON.parse((await verifyWithPolicy(cwd, booted)).stdout)).toMatchObject(passed);
  const refused = await verifyWithPolicy(cwd, other);
  expect(refused).toMatchObject({ status: 1, stdout: expect.stringContaining(`is fed by ${feeds}`) });

  expect(await verifyEndorsed(read('endorsement.json'), booted)).toMatchObject(passed);
  const { message } = await refusal(verifyEndorsed(read('endorsement.json'), other));
  expect(message).toContain(`is endorsed; it is fed by ${feeds}`);
});

it('a policy demands what it claims, and is JSON if its name says so', async () => {
  const { values, read } = await measure('tdx --ovmf OVMF.fd --uki gate.efi --pins-cover workload', 'policy.json');
  const { launch_digest, events, ...rtmrs } = values;
  expect(JSON.parse(read('policy.json'))).toEqual({
    platforms: ['tdx'],
    measurements: [launch_digest],
    validation_rules: rtmrs,
    'pins-cover': 'workload',
    'must-cover': 'workload',
    metadata: { events },
  });
});

it("a written policy and the machine's event log name what was changed", async () => {
  const { cwd, values } = await measure('tdx --ovmf OVMF.fd --uki gate.efi');
  const bootEvents = ['r\0o\0 \0q\0u\0i\0e\0t\0\0\0', 'another initrd'].map((data) => ({ rtmr: 2, data }));
  const machine = tdx.with({ eventLog: 'ccel', bootEvents, body: { mr_td: values.launch_digest } });
  const { status, stdout } = await verifyWithPolicy(cwd, machine);
  const detail = JSON.parse(stdout).checks.find(({ name }) => name === 'rule:rt_mr2').detail;
  expect([status, detail]).toEqual([1, expect.stringContaining('event 2, "the initrd", is the first to differ')]);
});

it("--compose pins a dstack app, and a policy without it does not waive the app's pin", async () => {
  const os = 'tdx --ovmf OVMF.fd --kernel vmlinuz --append ro';
  expect(JSON.parse((await measure(os, 'policy.json')).read('policy.json'))).not.toHaveProperty('must-cover');
  const { cwd, values } = await measure(`${os} --compose app.json --pins-cover workload`);
  const { compose_hash, ...boot } = values;
  expect(compose_hash).toBe(sha(256, COMPOSE).toString('hex'));
  // The simulator's log would not add up to this boot's RTMRs, so it holds the app's event alone.
  const running = (payload) =>
    MACHINES.tdx(boot).with({
      eventLog: 'dstack',
      bootEvents: [],
      runtimeEvents: [{ event: 'compose-hash', payload }],
    });
  expect(JSON.parse((await verifyWithPolicy(cwd, running(compose_hash))).stdout)).toMatchObject({
    verified: true,
    covers: LAYERS,
  });
  expect(await verifyWithPolicy(cwd, running('00'.repeat(32)))).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('app-compose.json'),
  });
});

it.each([
  ['services: {}', [], 'not JSON'],
  [`\ufeff${COMPOSE}`, [], 'byte-order mark'],
  ['{"services":{}}', [], 'neither "runner"'],
  [COMPOSE, ['--write-endorsement', 'e.json'], 'use --write-policy'],
])('--compose refuses %j %j', async (text, flags, reason) => {
  const cwd = scratch();
  writeFileSync(join(cwd, 'OVMF.fd'), firmware());
  writeFileSync(join(cwd, 'app.json'), text);
  const outcome = await teegate(['measure', 'tdx', '--ovmf', 'OVMF.fd', '--compose', 'app.json', ...flags], { cwd });
  expect(outcome).toMatchObject({ status: 2, stderr: expect.stringContaining(reason) });
});

function measureApp(yaml, members, flags) {
  const cwd = scratch();
  const app = JSON.stringify({ ...JSON.parse(COMPOSE), docker_compose_file: yaml, ...members });
  const files = { 'OVMF.fd': firmware(), vmlinuz: KERNEL, 'app.json': app };
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(cwd, name), bytes);
  const line = `measure tdx --ovmf OVMF.fd --kernel vmlinuz --append ro --compose app.json --write-policy p.yaml${flags}`;
  return teegate(line.split(' '), { cwd }).then((outcome) => ({ ...outcome, wrote: existsSync(join(cwd, 'p.yaml')) }));
}

const service = (fields = '') => `services: { app: { image: "${IMAGE}", ${fields} } }`;

it.each([
  ['a key provider', service(), { kms_enabled: true, key_provider: 'none' }],
  ['a key provider', service(), { key_provider: 'kms', key_provider_id: 'ab' }],
  ['a key provider', service(), { local_key_provider_enabled: true }],
  ['a key provider', service(), { features: ['kms'] }],
  ['no Compose file', service(), { runner: 'bash' }],
  ['no services', '', {}],
  ['not valid YAML', 'services: {', {}],
  ['includes another', `include: [other.yaml]\n${service()}`, {}],
  ['"app" is not just an image', 'services: { app: { image: "example/app:1.0" } }', {}],
  ['"app" is not just an image', 'services: { app: }', {}],
  ['"app" is not just an image', `x-a: &a { build: . }\n${service('<<: *a')}`, {}],
  ['"app" is not just an image', service('extends: { file: other.yaml, service: app }'), {}],
  ['the variable "PCCS_URL"', service('command: "$$$PCCS_URL"'), {}],
  ['the variable "URL"', service(`environment: { TEEGATE_UPSTREAM_URL: "\${URL:-x}" }`), {}],
])('a dstack app with %s is pinned, but not as the workload (%#)', async (reason, yaml, members) => {
  const refused = await measureApp(yaml, members, ' --pins-cover workload');
  expect(refused).toEqual({ status: 2, stdout: '', stderr: expect.stringContaining(reason), wrote: false });
  expect(await measureApp(yaml, members, '')).toMatchObject({ status: 0, wrote: true });
});

it("a comment, an escaped dollar and dstack's flags at rest leave the workload covered", async () => {
  const yaml = `# $HOME\n${service('command: "echo $$HOME"')}`;
  const members = { kms_enabled: false, key_provider: 'none', features: [] };
  expect(await measureApp(yaml, members, ' --pins-cover workload')).toMatchObject({ status: 0, wrote: true });
});
