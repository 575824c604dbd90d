import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { satisfies } from 'semver';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { loadConfig } from '../../src/config/load.ts';
import { run, scratch, teegate } from '../support/cli.js';
import { eventually, send, startUpstream } from '../support/gate.js';
import { FUSE, standInMachine } from '../support/machine.js';
import { describeWith, ROOT } from '../support/needs.js';

const MINUTES = 60_000;
const read = (path) => readFileSync(join(ROOT, path), 'utf8');

async function sh(command, cwd) {
  const { status, stdout, stderr } = await run('sh', ['-c', command], {
    cwd,
    env: { npm_config_prefer_offline: 'true' },
  });
  expect(status, `${command}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

const manifest = JSON.parse(read('package.json'));
const locked = Object.entries(JSON.parse(read('package-lock.json')).packages).filter(([path]) => path);

describe('the lockfile', () => {
  it('names no registry, and has a hash for each package', () => {
    expect(locked.filter(([, { resolved, integrity }]) => resolved || !integrity)).toEqual([]);
  });

  it.each(['20.19.0', '22.13.0', '24.0.0'])('holds nothing for which Node %s gets an engine warning', (node) => {
    expect(satisfies(node, manifest.engines.node)).toBe(true);
    expect(locked.filter(([, { engines }]) => !satisfies(node, engines?.node ?? '*')).map(([path]) => path)).toEqual(
      [],
    );
  });

  it('pins each library whose internals teegate leans on', () => {
    for (const name of ['undici', 'acme-client', '@sigstore/tuf', 'http-proxy-3'])
      expect(manifest.dependencies[name]).toMatch(/^\d/);
  });
});

// These install from a registry, so they run only where CI or TEST_INSTALL is set.
describe.runIf(process.env.CI || process.env.TEST_INSTALL)('installed outside the checkout', () => {
  async function project(source) {
    const folder = scratch();
    writeFileSync(join(folder, 'package.json'), '{"type":"module"}');
    await sh(`npm install '${source}'`, folder);
    expect(await sh('node_modules/.bin/teegate demo --once', folder)).toContain('You said');
    const size = await sh('du -sb --exclude=teegate/node_modules node_modules/teegate/', folder);
    expect(Number.parseInt(size, 10)).toBeLessThan(6e6);
    return folder;
  }

  it(
    'from npm pack, which gives the same bytes from two clean clones',
    async () => {
      const tarballs = [];
      for (const folder of [scratch(), scratch()]) {
        await sh(`git clone -q '${ROOT}' . && npm ci --ignore-scripts && npm pack`, folder);
        tarballs.push(
          join(
            folder,
            readdirSync(folder).find((name) => name.endsWith('.tgz')),
          ),
        );
      }
      const [first, second] = tarballs.map((path) => createHash('sha256').update(readFileSync(path)).digest('hex'));
      expect(first).toBe(second);
      const folder = await project(tarballs[0]);
      const exported = {
        teegate: 'startGate',
        'teegate/verify': 'verify',
        'teegate/client': 'attestedFetch',
        'teegate/measure': 'measureUki',
        'teegate/testing': 'simulateSnp',
      };
      writeFileSync(
        join(folder, 'use.js'),
        Object.entries(exported)
          .map(([from, name]) => `import { ${name} } from '${from}';`)
          .join('\n'),
      );
      await sh('node use.js', folder);
    },
    10 * MINUTES,
  );

  it(
    'from a git URL',
    async () => {
      expect(existsSync(join(await project(`git+file://${ROOT}`), 'node_modules/teegate/dist/web/index.html'))).toBe(
        true,
      );
    },
    10 * MINUTES,
  );

  it(
    "by the Containerfile's steps, played in folders",
    async () => {
      const stages = [];
      let entrypoint;
      for (const [, instruction, rest] of read('Containerfile').matchAll(/^([A-Z]+) (.*)$/gm)) {
        if (instruction === 'FROM') stages.push(scratch());
        if (instruction === 'RUN') await sh(rest, stages.at(-1));
        if (instruction === 'ENTRYPOINT') entrypoint = JSON.parse(rest.replaceAll('/app', stages.at(-1)));
        if (instruction !== 'COPY') continue;
        const sources = rest.replace('--from=build ', '').replaceAll('/app/', '').split(' ');
        const target = sources.pop();
        for (const source of sources) {
          cpSync(
            join(rest.startsWith('--from') ? stages[0] : ROOT, source),
            join(stages.at(-1), target === './' ? source : target),
            { recursive: true },
          );
        }
      }
      expect(existsSync(join(stages[1], 'node_modules/typescript/package.json'))).toBe(false);
      expect(await sh(`${entrypoint.join(' ')} demo --once`, stages[1])).toContain('You said');
    },
    10 * MINUTES,
  );
});

describeWith(['systemd-analyze'], 'the systemd unit', () => {
  it('passes verify, and is rated no worse than "OK"', async () => {
    const unit = join(ROOT, 'systemd/teegate.service');
    const { status, stderr } = await run('systemd-analyze', ['verify', unit]);
    expect([status, stderr.includes('teegate.service')]).toEqual([0, false]);
    expect((await run('systemd-analyze', ['security', '--offline=true', '--threshold=30', unit])).status).toBe(0);
  });

  it('names no account that a machine may lack, and gets the group tss from its drop-in', async () => {
    const unit = join(scratch(), 'teegate.service');
    async function accounts() {
      // At this level, systemd prints the unit as it has understood it.
      const { status, stdout } = await run('systemd-analyze', ['verify', unit], {
        env: { SYSTEMD_LOG_LEVEL: 'debug' },
      });
      expect([status, stdout]).toEqual([0, expect.stringContaining('UMask: 0077')]);
      return stdout.match(/(?<=^\s+)(User|Group|SupplementaryGroups): .*/gm) ?? [];
    }
    cpSync(join(ROOT, 'systemd/teegate.service'), unit);
    expect(await accounts()).toEqual([]);
    cpSync(join(ROOT, 'systemd/tpm.conf'), `${unit}.d/tpm.conf`);
    expect(await accounts()).toEqual(['SupplementaryGroups: tss']);
  });
});

// The tests of each server show that no dangerous route is open without an entry.
it.each(readdirSync(join(ROOT, 'examples/upstreams')))(
  'the example %s is valid, and opens by name only a health check',
  async (name) => {
    const config = await loadConfig(join(ROOT, 'examples/upstreams', name), {});
    expect([...config.paths, ...config['public-paths']].filter((path) => path !== '/health')).toEqual([]);
  },
);

describe('the Kubernetes manifest', () => {
  const [configMap, deployment] = parseAllDocuments(read('examples/kubernetes.yaml')).map((each) => each.toJS());
  const pod = deployment.spec.template.spec;
  const [{ command, ports }] = pod.containers;

  it('holds a valid config, with the ports that it exposes and a drain that ends before the pod is killed', async () => {
    const input = configMap.data['config.yaml'];
    const { config } = JSON.parse((await teegate(['check', '-c', '-', '--json'], { input })).stdout);
    expect(ports.map(({ containerPort }) => containerPort)).toEqual([config['listen-port'], config['metrics-port']]);
    expect(config['drain-delay'] + config['drain-timeout']).toBeLessThan(pod.terminationGracePeriodSeconds * 1000);
  });

  it("ends its command with the image's own", () => {
    const words = [...read('Containerfile').matchAll(/^(?:ENTRYPOINT|CMD) (.*)$/gm)].flatMap(([, list]) =>
      JSON.parse(list),
    );
    expect(command.at(-1).trim().split('\n').at(-1)).toBe(`exec ${words.join(' ')}`);
  });

  describeWith(FUSE, 'in a guest with the SNP driver but no node for it', () => {
    it('makes the node, starts a gate that attests, and passes SIGTERM on to it', async () => {
      const machine = await standInMachine('snp', { ioctl: true });
      const { root, collateral } = machine.options;
      renameSync(join(root, 'dev/sev-guest'), join(root, 'hidden'));
      machine.put('sys/devices/virtual/misc/sev-guest/dev', '10:125\n');
      const config = {
        ...parse(configMap.data['config.yaml']),
        ...{ 'listen-host': '127.0.0.1', 'listen-port': 0, 'metrics-port': undefined, 'drain-delay': 0 },
        'upstream-port': (await startUpstream()).port,
        attestation: { 'device-root': root },
        collateral: { 'kds-url': collateral.kdsUrl, 'pcs-url': collateral.pcsUrl },
      };
      machine.put('etc/teegate/config.yaml', stringify(config));
      // A real node would lead to a driver of the machine that runs the tests.
      const mknod = `mknod() { [ "$*" = '-m 600 ${root}/dev/sev-guest c 10 125' ] && mv ${root}/hidden "$3"; }\n`;
      const script = command
        .at(-1)
        .replace(/ \/(sys|dev|etc)\//g, ` ${root}/$1/`)
        .replace('/app/', ROOT);
      const child = spawn(command[0], [...command.slice(1, -1), mknod + script]);
      onTestFinished(() => child.kill('SIGKILL'));
      let output = '';
      child.stderr.on('data', (text) => {
        output += text;
      });
      await eventually(() => output).toContain('listening');
      const { json } = await send(Number(/"port":(\d+)/.exec(output)[1]), '/.well-known/teegate-attestation');
      expect(json.evidence).toMatchObject([{ kind: 'sevsnp', data: { measurement: machine.cpu.measurement } }]);
      child.kill();
      expect(await once(child, 'exit')).toEqual([0, null]);
    });
  });
});
