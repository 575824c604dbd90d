import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { CLI, scratch } from '../support/cli.js';
import { eventually } from '../support/gate.js';
import { NO_JOB, startProvider, startSite, WORKFLOW, witnessCli, writeJson } from '../support/witness.js';

const keySet = (...kids) => JSON.stringify({ keys: kids.map((kid) => ({ kty: 'OKP', kid, x: kid })) });

function startWatch(args, env) {
  const child = spawn(process.execPath, [CLI, 'witness', 'watch', '--interval', '100ms', '--json', ...args], {
    env: { ...process.env, ...NO_JOB, ...env },
  });
  const exited = once(child, 'close').then(([status]) => status);
  onTestFinished(() => child.kill('SIGKILL') && exited);
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) {
    child[name].on('data', (text) => {
      output[name] += text;
    });
  }
  const statuses = () =>
    output.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line).status);
  return { child, exited, output, statuses };
}

it('goes on past failing URLs, and prints the keys added and removed', async () => {
  const site = await startSite({ '/jwks': keySet('a', 'b'), '/page': 'one', '/stalled': () => {} });
  const dir = scratch();
  const metricsFile = join(scratch(), 'witness.prom');
  const watchOnce = (names) => {
    const providers = names.map((name) => ({ name, url: `${site.url}/${name}`, enabled: name !== 'off' }));
    const flags = ['--dir', dir, '--simulate', '--timeout', '3s', '--metrics-file', metricsFile];
    return witnessCli(['watch', writeJson({ providers }), ...flags]);
  };
  const first = await watchOnce(['stalled', 'missing', 'jwks', 'page', 'off']);
  expect(first.status).toBe(1);
  for (const line of [/^stalled: FAILED/m, /^missing: FAILED.*404/m, /^jwks: first record/m, /^page: first record/m]) {
    expect(first.stdout).toMatch(line);
  }
  expect(site.requests).not.toContain('/off');
  expect(readFileSync(metricsFile, 'utf8')).toMatch(/^teegate_witness_up\{chain=".*-missing-.*"\} 0$/m);

  site.routes['/jwks'] = keySet('b', 'c\u001b');
  const second = await watchOnce(['jwks', 'page']);
  expect(second.status).toBe(0);
  expect(second.stdout).toContain('  key added: c\\u{1b}\n  key removed: a\n');
  expect(second.stdout).toMatch(/^page: unchanged/m);
  const folders = readdirSync(dir).map((name) => join(dir, name));
  for (const paths of [folders, [dir]]) {
    const verified = await witnessCli(['verify', ...paths, '--complete', '--allow-simulated', '--offline']);
    expect(verified.stdout).toContain('VERIFIED: 3 records');
  }
});

it('watches on an interval through an outage and a new signing key, with metrics, until it is told to stop', async () => {
  const [provider, site, dir] = [await startProvider(), await startSite({ '/jwks': keySet('a') }), scratch()];
  const watch = startWatch([`${site.url}/jwks?token=hidden`, '--dir', dir, '--metrics-port', '0'], provider.env);
  await eventually(watch.statuses).toContain('unchanged');
  site.routes['/jwks'] = undefined;
  await eventually(watch.statuses).toContain('failed');
  Object.assign(provider, { signingKey: 'two', published: ['one', 'two'] });
  site.routes['/jwks'] = keySet('a', 'b');
  await eventually(watch.statuses).toContain('changed');

  const [, port] = /port (\d+)/.exec(watch.output.stderr);
  const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  expect(metrics).toMatch(/^teegate_witness_visits_total\{.*outcome="changed"\} 1$/m);
  expect(metrics).toMatch(/^teegate_witness_key_changes_total\{.*change="added"\} 1$/m);
  expect(metrics).not.toContain('hidden');
  watch.child.kill('SIGTERM');
  expect(await watch.exited).toBe(0);
  const flags = ['--complete', '--issuer', provider.issuer, '--workflow-ref', WORKFLOW];
  expect((await witnessCli(['verify', join(dir, readdirSync(dir)[0]), ...flags])).stdout).toContain('VERIFIED: 2');
});

it('leaves one whole chain when rival watchers are killed as they write', async () => {
  const site = await startSite({ '/': (_, res) => res.end(`${site.requests.length}`.repeat(200_000)) });
  const dir = scratch();
  let reported = 0;
  for (let round = 0; round < 2; round++) {
    const rivals = [0, 1].map(() => startWatch([site.url, '--dir', dir, '--simulate']));
    const written = () => rivals.flatMap(({ statuses }) => statuses()).filter((status) => status !== 'failed').length;
    await eventually(() => written() >= 3 && rivals.every(({ statuses }) => statuses().length > 0)).toBe(true);
    await Promise.all(rivals.map(({ child, exited }) => child.kill('SIGKILL') && exited));
    reported += written();
  }
  const flags = ['--complete', '--allow-simulated', '--offline', '--json'];
  const { verified, records } = (await witnessCli(['verify', join(dir, readdirSync(dir)[0]), ...flags])).json();
  expect(verified).toBe(true);
  expect(records.length).toBeGreaterThanOrEqual(reported);
});
