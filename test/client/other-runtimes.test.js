/** `teegate/client/browser` in servers that run on Deno and on Cloudflare's workerd. Both can reach only loopback. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { buildSync } from 'esbuild';
import { expect, it, onTestFailed, onTestFinished } from 'vitest';
import { scratch } from '../support/cli.js';
import { eventually, openGate } from '../support/gate.js';
import { ca, openBalancer, openGateWithKey, openImpostor, relayTo, snp } from '../support/impostors.js';
import { describeWith, ROOT } from '../support/needs.js';
import { cutAfterFirstPiece, openRelay } from '../support/sealed.js';

const PINNED = { measurements: [snp.measurement], allowSimulated: true };

/** One client serves all requests, as it would in an app. Each is passed to the URL in its header `to`. */
const appWith = (options) => `
  import { attestedFetch } from 'teegate/client/browser';
  const attested = attestedFetch(${JSON.stringify(options)});
  export default {
    async fetch(request) {
      const body = await request.text();
      const signal = body === 'impatient' ? AbortSignal.timeout(1000) : undefined;
      return attested(request.headers.get('to'), { method: 'POST', body, signal }).catch(
        (error) => new Response(error.message, { status: 502 }),
      );
    },
  };`;

const WORKERD_CONFIG = `
  using Workerd = import "/workerd/workerd.capnp";
  const config :Workerd.Config = (
    services = [
      (name = "app", worker = (modules = [(name = "app", esModule = embed "bundle.js")], compatibilityDate = "2026-01-01")),
      (name = "internet", network = (allow = ["127.0.0.1/32"], tlsOptions = (trustedCertificates = [embed "ca.pem"]))),
    ],
    sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "app")],
  );`;

/** Each returns a command that serves `app.js`, and prints a line of JSON with its `port`. */
const RUNTIMES = {
  deno(cwd) {
    const serve =
      "Deno.serve({ hostname: '127.0.0.1', port: 0, onListen: (at) => console.log(JSON.stringify(at)) }, app.fetch);";
    writeFileSync(join(cwd, 'main.js'), `import app from './app.js'; ${serve}`);
    return ['run', '--allow-net=127.0.0.1', '--cert=ca.pem', '--no-lock', '--node-modules-dir=manual', 'main.js'];
  },
  workerd(cwd) {
    const bundling = { bundle: true, format: 'esm', conditions: ['workerd', 'worker', 'browser'] };
    buildSync({ ...bundling, entryPoints: [join(cwd, 'app.js')], outfile: join(cwd, 'bundle.js') });
    writeFileSync(join(cwd, 'config.capnp'), WORKERD_CONFIG);
    return ['serve', 'config.capnp', '--control-fd=1'];
  },
};

async function openApp(runtime, options) {
  const cwd = scratch();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/teegate'));
  const files = {
    'package.json': '{"type":"module","dependencies":{"teegate":"*"}}',
    'app.js': appWith({ ...PINNED, ...options }),
    'ca.pem': ca.pem,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  const env = { PATH: process.env.PATH, DENO_NO_UPDATE_CHECK: '1', DENO_DIR: scratch() };
  // npm's launchers start the runtime as a child, so the whole group is ended.
  const child = spawn(runtime, RUNTIMES[runtime](cwd), { cwd, env, detached: true });
  const [exited, errors] = [once(child, 'close'), child.stderr.toArray()];
  onTestFinished(() => child.exitCode === null && process.kill(-child.pid, 'SIGKILL') && exited);
  onTestFailed(async () => console.error(String(Buffer.concat(await errors))));
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exited]);
  const url = `http://127.0.0.1:${JSON.parse(line).port}`;
  return (to, body = 'secret prompt') => fetch(url, { method: 'POST', headers: { to }, body });
}

const textOf = async (reply) => (await reply).text();
const heardIn = async (reply) => JSON.parse(await textOf(reply)).body;

for (const runtime of Object.keys(RUNTIMES)) {
  describeWith([runtime], `on ${runtime}`, () => {
    it('streams a reply, of which a relay reads nothing, and fails one that is cut', async () => {
      let upstream;
      const gate = await openGate({}, async (req, res) => {
        upstream = res;
        res.write(`heard ${await req.toArray()}`);
      });
      const [ask, relay] = [await openApp(runtime), await openRelay(gate)];
      const reader = (await ask(relay.url)).body.pipeThrough(new TextDecoderStream()).getReader();
      expect((await reader.read()).value).toBe('heard secret prompt');
      upstream.end('and more');
      expect([(await reader.read()).value, (await reader.read()).done]).toEqual(['and more', true]);
      expect(relay.seen()).not.toContain('secret prompt');
      relay.meddle = cutAfterFirstPiece;
      await expect(textOf(ask(relay.url))).rejects.toThrow();
    });

    it('serves many callers at once from four replicas, of which two are pinned', async () => {
      const gates = await Promise.all([1, 2, 3, 4].map(() => openGateWithKey()));
      const pinned = gates.slice(2);
      const rules = { 'data.tls.public': { allow_list: pinned.map(({ identity }) => identity.fingerprint) } };
      let turn = 0;
      const { url } = await openBalancer(() => gates[turn++ % 4].port);
      const ask = await openApp(runtime, { policy: { validation_rules: rules } });
      const prompts = Array.from({ length: 8 }, (_, at) => `prompt ${at}`);
      for (let round = 0; round < 3; round++)
        expect(await Promise.all(prompts.map((prompt) => heardIn(ask(url, prompt))))).toEqual(prompts);
      const counts = gates.map(({ upstream }) => upstream.requests.length);
      expect([counts[0], counts[1], counts[2] + counts[3]]).toEqual([0, 0, 24]);
    });

    it('goes on after the caller who began a proof has left', async () => {
      const [ask, gate] = [await openApp(runtime), await openGate()];
      const relay = await openRelay(gate);
      const held = [];
      relay.gate = await openImpostor(ca.issue('slow'), async (url) => {
        await new Promise((release) => held.push(release));
        return relayTo(gate)(url);
      });
      const impatient = ask(relay.url, 'impatient');
      await eventually(() => held).toHaveLength(1);
      relay.gate = gate;
      const meanwhile = heardIn(ask(relay.url));
      expect((await impatient).status).toBe(502);
      held[0]();
      expect(await Promise.all([meanwhile, heardIn(ask(relay.url))])).toEqual(['secret prompt', 'secret prompt']);
    });

    it('follows no redirect, of a request for evidence or of a sealed one', async () => {
      const [ask, gate] = [await openApp(runtime), await openGateWithKey()];
      for (const moved of ['attestation', 'sealed']) {
        const { url } = await openImpostor(ca.issue('moved'), (asked) =>
          asked.pathname.endsWith(moved)
            ? { status: 307, headers: { location: gate.url + asked.pathname + asked.search } }
            : relayTo(gate)(asked),
        );
        expect(await textOf(ask(url))).toContain('a redirect, which is not followed');
      }
      expect(gate.upstream.requests).toEqual([]);
    });

    it("verifies GPUs, and reaches a server of Tinfoil's", async () => {
      const ask = await openApp(runtime, { fallback: true });
      const [gpus, tinfoil] = await Promise.all([
        openGateWithKey({ attestation: { gpus: 1 } }),
        openGate({ attestation: { 'tinfoil-format': 'v2' } }).then(openRelay),
      ]);
      tinfoil.hidden = '/.well-known/teegate-attestation';
      expect(await Promise.all([gpus, tinfoil].map(({ url }) => heardIn(ask(url, 'hi'))))).toEqual(['hi', 'hi']);
    });

    it('verifies a gate on TDX', async () => {
      const relay = await openRelay(await openGate({}, undefined, 'tdx'));
      const ask = await openApp(runtime, { measurements: undefined, allowAnySoftware: true });
      expect(await textOf(ask(relay.url))).toContain('secret prompt');
    });
  });
}
