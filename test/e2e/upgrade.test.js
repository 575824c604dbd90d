/** Every replica of a pool is replaced under load, as the production guide describes. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildSync } from 'esbuild';
import { expect, it, onTestFinished } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { useChromium } from '../support/chromium.js';
import { scratch, teegate } from '../support/cli.js';
import { openConnect } from '../support/connect.js';
import { eventually, spawnGate, startUpstream } from '../support/gate.js';
import { ca, openBalancer, pemFiles, snp } from '../support/impostors.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';

const CLIENTS = ['node', 'connect', 'chromium'];
const REPLICAS = 3;

/** Four callers who send streamed requests until `state.stop`. It also runs in the browser, so it stands alone. */
async function load(send, url, name, state) {
  const outcomes = [];
  async function call(caller) {
    for (let count = 0; !state.stop; count++) {
      const body = `${name} ${caller} ${count}`;
      const reading = send(`${url}/v1/work`, { method: 'POST', body }).then((reply) => reply.text());
      outcomes.push([body, await reading.catch((error) => `${error.message} ${error.cause?.message}`)]);
    }
  }
  await Promise.all([1, 2, 3, 4].map(call));
  return outcomes;
}

/** A release is a config with a model of its own. `served` lists the requests that reached that model. */
async function createRelease(settings) {
  const served = [];
  const model = await startUpstream(async (req, res) => {
    const body = String(Buffer.concat(await req.toArray()));
    served.push(body);
    res.write('done ');
    await sleep(30);
    res.end(body);
  });
  async function start() {
    const health = await freePort();
    const gate = await spawnGate({ ...settings, 'upstream-port': model.port, 'metrics-port': health }, null);
    return { ...gate, readyz: `http://127.0.0.1:${health}/readyz` };
  }
  const servedTo = (client) => served.filter((body) => body.startsWith(client)).length;
  return { served, servedTo, start };
}

async function policyOf({ file }) {
  const { config_digest: digest } = JSON.parse((await teegate(['check', '-c', file, '--json'])).stdout);
  return { measurements: [snp.measurement], validation_rules: { 'data.config_digest': digest } };
}

/** A round-robin TCP balancer. A replica is in the pool until its health check fails. */
async function openPool() {
  const ports = [];
  let turn = 0;
  async function watch({ port, readyz }) {
    while (
      await fetch(readyz, { method: 'HEAD' }).then(
        ({ ok }) => ok,
        () => false,
      )
    )
      await sleep(100);
    ports.splice(ports.indexOf(port), 1);
  }
  async function add(gate) {
    await eventually(async () => (await fetch(gate.readyz, { method: 'HEAD' })).ok).toBe(true);
    ports.push(gate.port);
    void watch(gate);
  }
  return { add, url: (await openBalancer(() => ports[turn++ % ports.length])).url };
}

describeWith(['chromium'], 'an upgrade', () => {
  const open = useChromium();

  /** Starts the load from each kind of client. The returned function ends it, and resolves to every outcome. */
  async function startClients(url, site, policy) {
    const files = policy.flatMap((one) => {
      const path = join(scratch(), 'policy.json');
      writeFileSync(path, JSON.stringify(one));
      return ['--policy', path];
    });
    const local = await openConnect(url, '--allow-simulated', ...files);
    const attested = attestedFetch({ policy, allowSimulated: true, offline: true });
    const [{ text: bundle }] = buildSync({
      stdin: { contents: "export * from 'teegate/client'", resolveDir: ROOT },
      ...{ bundle: true, platform: 'browser', globalName: 'teegate', write: false },
    }).outputFiles;
    const { page } = await open(site);
    await page.addScriptTag({ content: `${bundle}; var state = {}, load = ${load}` });
    const state = {};
    onTestFinished(() => {
      state.stop = true;
      void attested.close();
    });
    const options = JSON.stringify({ policy, allowSimulated: true });
    const loads = Promise.all([
      load(attested, url, 'node', state),
      load(fetch, local.url, 'connect', state),
      page.evaluate(`load(teegate.attestedFetch(${options}), '${url}', 'chromium', state)`),
    ]);
    loads.catch(() => {});
    return async () => {
      state.stop = true;
      await page.evaluate('state.stop = true');
      return (await loads).flat();
    };
  }

  it.each([
    ['a TLS key each', () => ({})],
    ['one TLS key', ({ cert, key }) => ({ tls: { cert, key } })],
  ])(
    'of replicas with %s loses no request, and sends none to an unpinned replica',
    { timeout: 180_000 },
    async (_, keys) => {
      const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
      const settings = {
        'drain-delay': '1s',
        'drain-timeout': '30s',
        cors: { origins: [site] },
        ...keys(pemFiles(ca.issue('pool'))),
      };
      const [old, next, unpinned] = await Promise.all([1, 2, 3].map(() => createRelease(settings)));
      const [stray, ...olds] = await Promise.all([unpinned, ...Array(REPLICAS).fill(old)].map(({ start }) => start()));
      const nexts = await Promise.all(olds.map(next.start));
      const pool = await openPool();
      for (const gate of [stray, ...olds]) await pool.add(gate);
      const finish = await startClients(pool.url, site, await Promise.all([olds[0], nexts[0]].map(policyOf)));

      async function keepsServing(...releases) {
        const count = (client) => releases.reduce((sum, { servedTo }) => sum + servedTo(client), 0);
        const before = CLIENTS.map(count);
        await eventually(() => CLIENTS.filter((client, index) => count(client) < before[index] + 10)).toEqual([]);
      }
      for (const [index, gate] of olds.entries()) {
        await keepsServing(old, next);
        await pool.add(nexts[index]);
        gate.child.kill('SIGTERM');
        expect(await gate.exited).toBe(0);
      }
      await keepsServing(next);

      const outcomes = await finish();
      const lost = outcomes.filter(([body, reply]) => reply !== `done ${body}`);
      expect(lost, lost.slice(0, 5).join('\n')).toEqual([]);
      expect([...old.served, ...next.served].sort()).toEqual(outcomes.map(([body]) => body).sort());
      expect(unpinned.served).toEqual([]);
    },
  );
});
