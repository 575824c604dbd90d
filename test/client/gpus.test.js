/** Clients before gates with simulated GPUs, and before servers that tamper with them. */
import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildSync } from 'esbuild';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { attestedFetch as browserFetch } from '../../src/client/browser.ts';
import { attestedFetch } from '../../src/client/index.ts';
import { simulateGpus } from '../../src/testing.ts';
import { useChromium } from '../support/chromium.js';
import { scratch } from '../support/cli.js';
import { openConnect } from '../support/connect.js';
import { openGate, send, startUpstream } from '../support/gate.js';
import { ca, openImpostor, PINNED, relayTo, snp } from '../support/impostors.js';
import { describeWith, ROOT } from '../support/needs.js';
import { acceptAnyCertificate } from '../support/self-signed.js';
import { listen } from '../support/servers.js';

const POLICY = { gpus: { 'min-count': 8 } };
const POST = { method: 'POST', body: 'secret prompt' };
const EIGHT = { attestation: { gpus: 8 } };
const board = await simulateGpus({ mode: 'ppcie' });
const { offline, ...PINS } = PINNED;

function nodeClient(options) {
  const client = attestedFetch({ ...PINNED, policy: POLICY, ...options });
  onTestFinished(client.close);
  return client;
}
const browserClient = (options) => browserFetch({ ...PINS, policy: POLICY, ...options });

/** Signs `gpus` as a gate would, and sends `gpu_evidence` beside it. */
function openServer({ gpus, gpu_evidence }) {
  const identity = ca.issue('server');
  return openImpostor(identity, ({ searchParams }) => {
    if (searchParams.has('bind')) return undefined;
    const data = { nonce: searchParams.get('nonce'), tls: { public: identity.fingerprint }, gpus };
    const evidence = snp.evidence(createHash('sha512').update(JSON.stringify(data)).digest());
    return { text: JSON.stringify({ evidence, data, collateral: snp.collateral, gpu_evidence }) };
  });
}

beforeEach(acceptAnyCertificate);

describe.each([
  ['in Node', nodeClient],
  ['in a browser', browserClient],
])('a client %s that wants eight GPUs', (_, clientWith) => {
  it('is served by a gate with eight', async () => {
    const client = clientWith();
    expect((await (await client((await openGate(EIGHT)).url, POST)).json()).body).toBe(POST.body);
    expect([client.lastResult.gpus.length, client.lastResult.switches.length]).toEqual([8, 4]);
  });

  it.each([7, undefined])('sends nothing to a gate with attestation.gpus: %s', async (gpus) => {
    const gate = await openGate({ attestation: { gpus } });
    await expect(clientWith()(gate.url, POST)).rejects.toMatchObject({
      code: 'policy-violation',
      message: expect.stringContaining(`found ${gpus ?? 0}`),
    });
    expect(gate.upstream.requests).toEqual([]);
  });
});

it.each([
  [
    'a swapped GPU',
    { code: 'binding-mismatch', message: expect.stringContaining('not what the gate collected') },
    async () => {
      const bound = await board.bind('01');
      [bound.gpu_evidence.devices[3]] = (await simulateGpus()).evidence('01');
      return bound;
    },
  ],
  [
    'a revoked GPU',
    { code: 'revoked', message: expect.stringContaining('device 4') },
    () => board.with({ devices: { 3: { certificates: { rom: { revoked: true } } } } }).bind('01'),
  ],
  [
    'GPUs whose evidence was removed',
    { code: 'binding-mismatch', message: expect.stringContaining('no gpu_evidence') },
    async () => ({ gpus: (await board.bind('01')).gpus }),
  ],
])('a client sends nothing to a server with %s, whatever its policy', async (_, refusal, bind) => {
  const server = await openServer(await bind());
  for (const policy of [POLICY, {}])
    await expect(nodeClient({ policy })(server.url, POST)).rejects.toMatchObject(refusal);
  expect(server.heard()).not.toContain('POST');
});

it('connect forwards only to a gate with enough GPUs', async () => {
  const policy = join(scratch(), 'policy.json');
  writeFileSync(policy, JSON.stringify(POLICY));
  async function statusWith(gpus) {
    const gate = await openGate({ attestation: { gpus } });
    const proxy = await openConnect(
      gate.url,
      '--policy',
      policy,
      '--allow-simulated',
      '--measurement',
      snp.measurement,
    );
    return [(await fetch(proxy.url, POST)).status, gate.upstream.requests.length];
  }
  expect(await Promise.all([8, 7].map(statusWith))).toEqual([
    [200, 1],
    [502, 0],
  ]);
});

describe('a client that holds the evidence', () => {
  /** Ends TLS before a gate. `edit` may change each request's URL, and `replies` are the gate's documents. */
  async function openRelay(gate) {
    const relay = { gate, edit() {}, alter: (json) => json, replies: [] };
    const { url } = await openImpostor(ca.issue('relay'), async (asked) => {
      if (!asked.pathname.endsWith('attestation')) return { text: 'reached' };
      relay.edit(asked.searchParams);
      const { text } = await relayTo(relay.gate)(asked);
      relay.replies.push(JSON.parse(text));
      return { text: JSON.stringify(relay.alter(JSON.parse(text))) };
    });
    const client = browserClient({ maxAge: '1ms', policy: {} });
    async function prove() {
      await sleep(2);
      // The relay answers the request itself, which the client can find out only after it has verified the gate.
      await client(url).catch((error) => {
        if (!error.message.includes('without a seal')) throw error;
      });
      return { sent: 'gpu_evidence' in relay.replies.at(-1), gpus: client.lastResult.gpus.length };
    }
    return Object.assign(relay, { prove, client });
  }

  it('is not sent it again, until the gate has other evidence or the client is closed', async () => {
    const relay = await openRelay(await openGate(EIGHT));
    expect([await relay.prove(), await relay.prove()]).toEqual([
      { sent: true, gpus: 8 },
      { sent: false, gpus: 8 },
    ]);
    relay.gate = await openGate({ attestation: { gpus: 2 } });
    expect([await relay.prove(), await relay.prove()]).toEqual([
      { sent: true, gpus: 2 },
      { sent: false, gpus: 2 },
    ]);
    await relay.client.close();
    expect(await relay.prove()).toEqual({ sent: true, gpus: 2 });
  });

  it('is sent it again when its verdict is about to lapse', async () => {
    const relay = await openRelay(await openGate(EIGHT));
    await relay.prove();
    const { detail } = relay.client.lastResult.checks.find(({ name }) => name === 'gpu-revocation');
    onTestFinished(() => void vi.useRealTimers());
    vi.useFakeTimers({
      toFake: ['Date'],
      shouldAdvanceTime: true,
      now: Date.parse(detail.split(' ').at(-1)) - 120_000,
    });
    expect(await relay.prove()).toEqual({ sent: true, gpus: 8 });
  });

  it('refuses a relay that withholds evidence which the client does not hold', async () => {
    const relay = await openRelay(await openGate(EIGHT));
    await relay.prove();
    const [{ gpu_evidence: earlier }] = relay.replies;
    relay.gate = await openGate({ attestation: { gpus: 1 } });
    const { digest } = (await send(relay.gate.port, '/.well-known/teegate-attestation')).json.data.gpus;
    relay.edit = (query) => query.set('gpus', digest);
    await expect(relay.prove()).rejects.toThrow('no gpu_evidence');
    relay.alter = (json) => ({ ...json, gpu_evidence: earlier });
    await expect(relay.prove()).rejects.toThrow('not what the gate collected');
  });

  it('in Node, gets a small proof on each later connection', async () => {
    const gate = await openGate(EIGHT, (_, res) => res.end());
    let received = 0;
    const counter = createServer((client) => {
      const backend = connect(gate.port, '127.0.0.1').on('data', ({ length }) => {
        received += length;
      });
      pipeline(client, backend, client, () => {});
    });
    const url = `https://127.0.0.1:${await listen(counter)}`;
    const client = nodeClient({ maxAge: '1ms' });
    async function prove() {
      await sleep(2);
      const before = [received, client.lastResult];
      await (await client(url)).text();
      expect([client.lastResult === before[1], client.lastResult.gpus.length]).toEqual([false, 8]);
      return received - before[0];
    }
    const [first, second] = [await prove(), await prove()];
    expect(second).toBeLessThan(first / 4);
  });
});

describeWith(['chromium'], 'in Chromium', () => {
  const open = useChromium();

  it('the client verifies eight GPUs, and names them in its next request for a proof', async () => {
    const [{ text: bundle }] = buildSync({
      stdin: { contents: "export * from 'teegate/client'", resolveDir: ROOT },
      ...{ bundle: true, platform: 'browser', globalName: 'teegate', write: false },
    }).outputFiles;
    const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
    const gate = await openGate({ ...EIGHT, cors: { origins: [site] } });
    const { page } = await open(site);
    await page.addScriptTag({ content: bundle });
    const held = [];
    page.on('request', (request) => request.url().includes('nonce=') && held.push(request.url().includes('&gpus=')));
    const counts = await page.evaluate(
      async ([url, options, post]) => {
        const client = window.teegate.attestedFetch(options);
        const count = async () => (await client(url, post)).ok && client.lastResult.gpus.length;
        return [await count(), await count()];
      },
      [gate.url, { ...PINS, policy: POLICY, maxAge: '1ms' }, POST],
    );
    expect([counts, held]).toEqual([
      [8, 8],
      [false, true],
    ]);
  });
});
