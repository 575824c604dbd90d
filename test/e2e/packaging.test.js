import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { PathRules } from '../../src/access/paths.ts';
import { loadConfig } from '../../src/config/load.ts';
import { run, scratch, teegate } from '../support/cli.js';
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

// These install from a registry, so they run only where CI or TEST_INSTALL is set.
describe.runIf(process.env.CI || process.env.TEST_INSTALL)('installed outside the checkout', () => {
  async function project(source) {
    const folder = scratch();
    writeFileSync(join(folder, 'package.json'), '{"type":"module"}');
    await sh(`npm install '${source}'`, folder);
    expect(await sh('node_modules/.bin/teegate demo --once', folder)).toContain('You said');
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
});

it.each(readdirSync(join(ROOT, 'examples/upstreams')))(
  'the example %s opens chat and no dangerous route',
  async (name) => {
    const config = await loadConfig(join(ROOT, 'examples/upstreams', name), {});
    const rules = new PathRules([...config.paths, ...config['public-paths']]);
    const routes = [
      '/v1/chat/completions',
      '/v1/load_lora_adapter',
      '/invocations',
      '/tokenize',
      '/pause',
      '/api/pull',
      '/api/create',
      '/api/delete',
      '/slots',
      '/props',
    ];
    expect(routes.filter((path) => rules.match(path))).toEqual(['/v1/chat/completions']);
  },
);

it('the Kubernetes manifest holds a valid config whose ports are the ones it probes and exposes', async () => {
  const [configMap, deployment] = parseAllDocuments(read('examples/kubernetes.yaml')).map((document) =>
    document.toJS(),
  );
  const { config } = JSON.parse(
    (await teegate(['check', '-c', '-', '--json'], { input: configMap.data['config.yaml'] })).stdout,
  );
  const ports = deployment.spec.template.spec.containers[0].ports.map(({ containerPort }) => containerPort);
  expect(ports).toEqual([config['listen-port'], config['metrics-port']]);
});
