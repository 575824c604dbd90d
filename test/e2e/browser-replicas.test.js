/** The browser client in Chromium, before replicas that share no key and a balancer that keeps no client on one. */
import { createSecureServer } from 'node:http2';
import { expect, it, onTestFinished } from 'vitest';
import { loadClient, useChromium } from '../support/chromium.js';
import { echo, openGate, startUpstream } from '../support/gate.js';
import { ca, openBalancer, snp } from '../support/impostors.js';
import { describeWith } from '../support/needs.js';
import { openRelay } from '../support/sealed.js';
import { listen } from '../support/servers.js';

const app = (req, res) => (req.method === 'GET' ? res.setHeader('content-type', 'text/html').end() : echo(req, res));
const promptsOf = (gates) =>
  gates.flatMap(({ upstream }) => upstream.requests.filter(({ method }) => method === 'POST'));

/** The client pins only the SEV-SNP replicas. */
function openReplicas(platforms, settings) {
  return Promise.all(platforms.map((platform) => openGate({ cors: { origins: ['*'] }, ...settings }, app, platform)));
}

function inTurn(list) {
  let turn = 0;
  return () => list[turn++ % list.length];
}

const BALANCERS = {
  connection: (gates) => openBalancer(inTurn(gates.map(({ port }) => port))),
  message: async (gates) => Object.defineProperty(await openRelay(), 'gate', { get: inTurn(gates) }),
};

/** A time-out does not say what was awaited, so a failed test lists the requests that its page had not finished. */
function reportPending(page) {
  const pending = new Set();
  let sent = 0;
  page.on('request', (request) => {
    sent++;
    pending.add(request);
  });
  for (const event of ['requestfinished', 'requestfailed']) page.on(event, (request) => pending.delete(request));
  onTestFinished(({ task }) => {
    const list = [...pending].map((request) => `${request.method()} ${request.url()}`);
    if (task.result.state === 'fail') console.error(`Of the page's ${sent} requests, these were pending:`, list);
  });
}

describeWith(['chromium'], 'the browser client behind four replicas', () => {
  const open = useChromium();

  /** Returns a function that has so many callers each send so many prompts, and expects each to come back. */
  async function openApp(origin, { url }) {
    const { page } = await open(origin === 'its own' ? url : `http://127.0.0.1:${(await startUpstream(app)).port}`);
    reportPending(page);
    await loadClient(page, { measurements: [snp.measurement], allowSimulated: true });
    return async (callers, each) => {
      const wrong = await page.evaluate(
        async ([url, callers, each]) => {
          const wrong = [];
          async function call(_, caller) {
            for (let sent = 0; sent < each; sent++) {
              const body = `prompt ${caller}.${sent}`;
              const heard = await window
                .attested(url, { method: 'POST', body })
                .then(async (reply) => (await reply.json()).body)
                .catch(String);
              if (heard !== body) wrong.push(heard);
            }
          }
          await Promise.all(Array.from({ length: callers }, call));
          return wrong;
        },
        [url, callers, each],
      );
      expect(wrong).toEqual([]);
    };
  }

  for (const origin of ['its own', 'another']) {
    it.each([
      ['connection', ['snp', 'snp', 'snp', 'snp']],
      ['connection', ['tdx', 'tdx', 'tdx', 'snp']],
      ['message', ['snp', 'snp', 'snp', 'snp']],
      ['message', ['tdx', 'snp', 'tdx', 'snp']],
    ])(`runs each request once from ${origin} origin, balanced by %s among %j`, async (unit, platforms) => {
      const gates = await openReplicas(platforms);
      const balancer = await BALANCERS[unit](gates);
      const ask = await openApp(origin, balancer);
      await ask(1, 5);
      await ask(8, 3);
      for (let round = 0; round < 8; round++) {
        await balancer.cut?.();
        await ask(round % 2 === 0 ? 1 : 4, 1);
      }
      expect(promptsOf(gates)).toHaveLength(5 + 24 + 20);
      expect(promptsOf(gates.filter((_, at) => platforms[at] !== 'snp'))).toEqual([]);
    });
  }

  // With a `Blob` for its body, Chromium leaves about one such request in three pending for ever.
  it('sends again a request whose connection closes just as it is chosen', async () => {
    const [gate] = await openReplicas(['snp']);
    let port = gate.port;
    const leaving = createSecureServer(ca.issue('leaving')).on('session', (session) => {
      port = gate.port;
      session.on('error', () => {}).close();
    });
    const leavingPort = await listen(leaving);
    const balancer = await openBalancer(() => port);
    const ask = await openApp('its own', balancer);
    await ask(1, 1);
    for (let round = 0; round < 20; round++) {
      await balancer.cut();
      port = leavingPort;
      await ask(1, 1);
      expect(port).toBe(gate.port);
    }
    expect(promptsOf([gate])).toHaveLength(21);
  });

  it('loses no request while every replica is replaced, some by one that is not pinned', async () => {
    // A request that is cut off at the end of the drain is sent again, and would run twice.
    const gates = await openReplicas(['snp', 'snp', 'snp', 'snp'], { 'drain-timeout': '10s' });
    const successors = await openReplicas(['tdx', 'snp', 'tdx', 'snp']);
    const ports = gates.map(({ port }) => port);
    const ask = await openApp('its own', await openBalancer(inTurn(ports)));
    let [sent, replaced] = [0, false];
    async function load() {
      for (; !replaced; sent += 32) await ask(8, 4);
    }
    async function replace() {
      for (const [at, gate] of gates.entries()) {
        const before = promptsOf([...gates, ...successors]).length;
        await expect
          .poll(() => promptsOf([...gates, ...successors]).length, { timeout: 20_000 })
          .toBeGreaterThan(before + 8);
        ports[at] = successors[at].port;
        await gate.close();
      }
      replaced = true;
    }
    await Promise.all([load(), replace()]);
    await ask(8, 1);
    expect(promptsOf([...gates, ...successors])).toHaveLength(sent + 8);
    expect(promptsOf([successors[0], successors[2]])).toEqual([]);
  });
});
