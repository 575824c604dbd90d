/** docs/image.md, from a config to a pinned client: four builds and a boot. */
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { parse } from 'yaml';
import { BUILDER, EMULATOR, firstReply, launch, PATIENCE_MS } from '../image/support.js';
import { bearer, send } from '../support/gate.js';
import { manualPart } from '../support/manual.js';
import { ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { openTerminal } from '../support/terminal.js';

vi.setConfig({ testTimeout: PATIENCE_MS });

const { runs, cannotRun } = manualPart('image');
const page = 'docs/image.md';

/** The kernel is compiled once for all tests. test/image/gpu.test.js builds it again from nothing. */
const BUILDING = { CHECKOUT: ROOT, XDG_CACHE_HOME: process.env.XDG_CACHE_HOME ?? '' };

cannotRun(page, 'apt-get install', 'it needs root');

const texts = ['new-signer', '--out trial', '-nodefaults', 'Bearer', '--out release', 'teegate verify', '--reproduce'];

runs(
  'the example is built, booted, called, pinned and built again to the same bytes',
  { page, texts, needs: [...BUILDER, ...EMULATOR, 'curl'] },
  async (setUp, buildTrial, boot, call, buildRelease, pin, reproduce) => {
    const port = await freePort();
    const terminal = openTerminal({
      swap: { 8443: port, 'https://gate.example': `https://127.0.0.1:${port}` },
      flags: { keys: [], verify: ['--offline', '--timeout', '5m'] },
      env: BUILDING,
    });
    const folder = (await terminal.run({ code: 'pwd' })).trim();
    await terminal.run(setUp);
    await terminal.run(buildTrial);

    terminal.save('boot.sh', boot);
    const vm = { ...launch('sh', ['-c', `exec ${terminal.read('boot.sh')}`], { cwd: folder }), port };
    await terminal.run(buildRelease);
    await firstReply(vm, '/v1/models', { headers: bearer(terminal.read('key').trim()) });
    expect(await terminal.run(call)).toContain('Hello from a measured model.');
    expect((await send(port, '/v1/models')).status).toBe(401);

    const [trial, release] = ['trial', 'release'].map((name) => terminal.read(join(name, 'policy.yaml')));
    expect(parse(release)).toMatchObject({ 'must-cover': 'workload', 'pins-cover': 'workload' });
    expect(parse(release).validation_rules).not.toEqual(parse(trial).validation_rules);
    const refused = await terminal.attempt(pin);
    expect([refused.status, refused.stdout + refused.stderr]).toEqual([1, expect.stringContaining('simulated')]);

    vm.stop();

    // Another builder has other times, permissions and habits.
    await terminal.run({ code: 'chmod -R go= config.yaml workload model && touch -d 2001-01-01 workload/* model/*' });
    expect(await terminal.run(reproduce, { TZ: 'Asia/Tokyo', NODE_ENV: 'production' })).toContain('the recorded ones');
    await terminal.run({ code: 'diff -r release again' });

    terminal.write('model/reply.txt', terminal.read('model/reply.txt').replace('H', 'J'));
    await terminal.run({ code: 'rm -r again' });
    const changed = await terminal.attempt(reproduce);
    expect([changed.status, changed.stderr.match(/^record\..*/gm)]).toEqual([
      1,
      ['volumes.model.root', 'command_line', 'outputs.disk.raw', 'outputs.uki.efi', 'outputs.policy.yaml'].map(
        (name) => `record.${name}`,
      ),
    ]);

    const record = terminal.read('release/record.json');
    expect(record).not.toMatch(/:\/\/|\/tmp\//);
    const { debian, conda, npm } = JSON.parse(record).inputs;
    for (const entry of [debian.libc6, conda.nodejs, npm['node_modules/zod']]) {
      expect(entry.version).toMatch(/^\d/);
      expect(entry.sha256 ?? entry.integrity).toMatch(/^[\da-f]{64}$|^sha512-/);
    }
  },
);

const guide = 'docs/guides/vllm-on-h100.md';

cannotRun(guide, 'vfio-pci', 'it needs TDX and a GPU');
cannotRun(guide, 'teegate unlock', 'the policy needs TDX; test/image/model.test.js unlocks a simulated image');
cannotRun(guide, 'teegate connect', 'the policy needs TDX; test/image/model.test.js calls a simulated image');

runs(
  'a config with secrets becomes an image for TDX, whose policy wants a GPU',
  { page: guide, texts: ['owner-public-key', '--nvidia'], needs: [...BUILDER, 'openssl', 'nasm', 'iasl'] },
  async (configure, build) => {
    const terminal = openTerminal({
      swap: {
        'REGISTRY/NAME@sha256:HEX': 'vllm',
        'DRIVER.run@sha256:HEX': 'debian',
        'https://billing.example': `https://127.0.0.1:${await freePort()}`,
      },
      flags: { keys: [] },
      files: { 'vllm/vllm': '', 'model/weights': 'the weights of this model' },
      env: { ...BUILDING, BILLING_TOKEN: 'hunter2' },
    });
    await terminal.run(configure);
    await terminal.run(build);
    expect(parse(terminal.read('release/policy.yaml'))).toMatchObject({
      'pins-cover': 'workload',
      gpus: { 'min-count': 1 },
    });
    const secrets = { 'model-key': terminal.read('model.key').trim(), billing: 'Bearer hunter2' };
    expect(parse(terminal.read('secrets.yaml'))).toEqual(secrets);
    const search = { code: 'grep -rlF -e hunter2 -e "weights of this model" -f model.key release' };
    expect(await terminal.attempt(search)).toMatchObject({ status: 1, stdout: '' });
  },
);
