import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { simulateGpus } from '../../src/testing.ts';
import { loadClient, useChromium } from '../support/chromium.js';
import { teegate } from '../support/cli.js';
import { documentOf, json } from '../support/evidence.js';
import { bearer, KEYED, openGate, send, startUpstream } from '../support/gate.js';
import { ca, openImpostor, snp } from '../support/impostors.js';
import { describeWith, FIXTURES, ROOT } from '../support/needs.js';
import { cutAfterFirstPiece, openRelay } from '../support/sealed.js';

const PAGE = pathToFileURL(join(ROOT, 'dist/web/index.html')).href;
const PHONE = { viewport: { width: 360, height: 740 } };
const file = (contents) => ({ name: 'evidence', mimeType: 'application/octet-stream', buffer: Buffer.from(contents) });
const fitsWidth = (page) => page.evaluate(() => document.documentElement.scrollWidth <= innerWidth);

async function verdictOf(page) {
  const outcome = page.locator('#outcome:not([data-kind=idle], [data-kind=busy])');
  return { kind: await outcome.getAttribute('data-kind'), text: await page.getByRole('status').textContent() };
}

describeWith(['chromium'], 'the verification page', () => {
  const open = useChromium();

  it('checks the gate that serves it, warns of that, and marks simulated evidence', async () => {
    const gate = await openGate({ 'verification-page': true });
    const { page, problems } = await open(`${gate.url}/.well-known/teegate-verify`, PHONE);
    expect(await verdictOf(page)).toEqual({ kind: 'simulated', text: expect.stringContaining('proves nothing') });
    expect(await page.locator('#hosted').isVisible()).toBe(true);
    expect(await page.locator('[data-check=nonce]').getAttribute('class')).toBe('passed');
    expect(await page.locator('[data-check=tls-certificate]').getAttribute('class')).toBe('skipped');
    expect(await page.locator('.chain li').count()).toBe(3);
    expect(await fitsWidth(page)).toBe(true);
    expect(problems).toEqual([]);
  });

  it('works by keyboard from a local file, and drops its verdict when the input changes', async () => {
    const gate = await openGate();
    const { page } = await open(PAGE);
    const press = async (...keys) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    expect(await page.locator('#hosted').isVisible()).toBe(false);
    await press('Tab');
    await page.keyboard.insertText(` 127.0.0.1:${gate.port}/v1 `);
    await press('Tab', 'Tab');
    await page.keyboard.insertText('00'.repeat(48));
    await press('Tab', 'Tab', 'Enter');
    expect((await verdictOf(page)).text).toContain('Rejected (policy-violation)');
    await page.getByLabel('Expected measurement').fill(`0x${snp.measurement.toUpperCase()}\n`);
    expect(await page.locator('#outcome').getAttribute('data-kind')).toBe('idle');
    await page.getByLabel('Server address').press('Enter');
    expect((await verdictOf(page)).kind).toBe('simulated');
    await page.getByText('Policy and more').click();
    await page.fill('#policy', `measurements: ["${'00'.repeat(48)}"]`);
    await page.getByLabel('Server address').press('Enter');
    expect((await verdictOf(page)).text).toMatch(/Rejected.*must meet both/s);
  });

  it("refuses a relay that answers with the gate's document in Tinfoil's format", async () => {
    const gate = await openGate();
    const relay = await openImpostor(ca.issue('relay'), async ({ search }) => ({
      text: (await send(gate.port, `/.well-known/tinfoil-attestation${search}`)).text,
      headers: { 'access-control-allow-origin': '*' },
    }));
    const { page } = await open(PAGE);
    await page.getByLabel('Server address').fill(relay.url);
    await page.getByLabel('Server address').press('Enter');
    expect((await verdictOf(page)).text).toContain("not a teegate's document");
  });

  it('takes a dropped file, shows its text as text, and runs no other script', async () => {
    const markup = '<img src=x onerror="document.title=1"></script>';
    const data = { timestamp: `${markup}\u202e`, [markup]: markup };
    const evidence = snp.evidence(createHash('sha512').update(JSON.stringify(data)).digest());
    const { page } = await open(PAGE);
    const dataTransfer = await page.evaluateHandle(
      (text) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([text], 'evidence.json'));
        return transfer;
      },
      JSON.stringify({ evidence, data, collateral: snp.collateral }),
    );
    await page.dispatchEvent('h1', 'drop', { dataTransfer });
    expect((await verdictOf(page)).kind).toBe('simulated');
    expect(await page.locator('#details').textContent()).toContain(`${markup}\\u{202e}`);
    expect(await page.locator('img').count()).toBe(0);
    await expect(page.addScriptTag({ content: 'document.title = 1' })).rejects.toThrow();
  });

  it('verifies a document’s GPUs with their stapled collateral, and refuses it without them', async () => {
    const { gpus, gpu_evidence } = await (await simulateGpus({ mode: 'ppcie' })).bind();
    const { page, problems } = await open(PAGE, PHONE);
    await page.setInputFiles('#evidence', file(json(documentOf(snp, { gpus }, { gpu_evidence }))));
    expect((await verdictOf(page)).kind).toBe('simulated');
    expect(await page.locator('[aria-label=Devices] dd').count()).toBe(12);
    expect(await page.locator('[data-check^=gpu-].passed').count()).toBe(9);
    expect([await fitsWidth(page), problems]).toEqual([true, []]);
    await page.setInputFiles('#evidence', file(json(documentOf(snp, { gpus }))));
    expect((await verdictOf(page)).text).toContain('Rejected (binding-mismatch)');
  });

  it('names each mistake', async () => {
    const { page } = await open(PAGE);
    await page.getByText('Policy and more').click();
    for (const [id, value, message] of [
      ['url', '', 'Give a server address or an evidence file'],
      ['url', 'http://127.0.0.1:1', 'expected one such as https://'],
      ['url', 'https://127.0.0.1:1', 'No evidence came from'],
      ['at', '2026-02-30', 'Verify as of: expected a time'],
      ['measurement', 'abcd', 'expected 64 or 96 hex digits'],
      ['policy', 'platform: snp', 'did you mean "platforms"'],
    ]) {
      await page.fill(`#${id}`, value);
      await page.getByRole('button', { name: 'Verify', exact: true }).click();
      expect((await verdictOf(page)).text).toContain(message);
    }
    await page.reload();
    await page.setInputFiles('#evidence', file(Buffer.alloc(4 * 2 ** 20 + 1)));
    expect((await verdictOf(page)).text).toContain('over the limit');
  });
});

describeWith(['chromium'], 'the browser build of teegate/client', () => {
  const open = useChromium();

  /** A page of an origin of its own, in which `attested` is a client. */
  async function openApp() {
    const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
    const { page } = await open(`${site}/secret-page`);
    await loadClient(page, { measurements: [snp.measurement], allowSimulated: true });
    await page.evaluate(() => {
      // biome-ignore lint/suspicious/noDocumentCookie: the test needs a cookie that a request could carry.
      document.cookie = 'secret=cookie';
    });
    const textOf = (url, init) =>
      page.evaluate(
        async (args) => {
          const response = await window.attested(...args);
          // Chromium's `text()` would replace the stream's error with "Failed to fetch".
          let text = '';
          for await (const piece of response.body.pipeThrough(new TextDecoderStream())) text += piece;
          return `${response.status} ${text}`;
        },
        [url, init],
      );
    return { page, textOf, cors: { origins: [site] } };
  }

  it.each([
    ['to a gate', (gate) => gate],
    ['through a relay', openRelay],
  ])('streams a sealed reply across origins, %s', async (_, reach) => {
    const { page, cors } = await openApp();
    let reply;
    const gate = await openGate({ ...KEYED, cors }, async (req, res) => {
      reply = res;
      res.write(`heard ${await req.toArray()}`);
    });
    const first = await page.evaluate(
      async ([url, headers]) => {
        const response = await window.attested(url, { method: 'POST', headers, body: 'a secret' });
        window.reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
        return [response.headers.get('teegate-body'), (await window.reader.read()).value];
      },
      [(await reach(gate)).url, bearer()],
    );
    expect(first).toEqual(['encrypted', 'heard a secret']);
    const read = () => page.evaluate(() => window.reader.read());
    reply.write('and more');
    expect(await read()).toEqual({ done: false, value: 'and more' });
    reply.end();
    expect((await read()).done).toBe(true);
  });

  it('shows a relay nothing of a GET or its refusal, and fails a stream that the relay cuts', async () => {
    const { textOf, cors } = await openApp();
    const gate = await openGate({ ...KEYED, cors }, (req, res) =>
      res[req.method === 'GET' ? 'end' : 'write']('secret answer'),
    );
    const [relay, headers] = [await openRelay(gate), bearer()];
    expect(await textOf(`${relay.url}/secret-path`, { headers })).toBe('200 secret answer');
    expect(await textOf(`${relay.url}/secret-path`)).toMatch(/^401 .*missing_api_key/);
    expect(relay.seen()).not.toMatch(/secret[ =-]|authorization|missing_api_key/i);
    relay.meddle = cutAfterFirstPiece;
    await expect(textOf(relay.url, { method: 'POST', headers, body: 'prompt' })).rejects.toThrow('cut short');
  });

  it('reaches no gate whose cors.origins leaves the page out', async () => {
    const [{ textOf }, gate] = [await openApp(), await openGate({ cors: { origins: ['https://other.example'] } })];
    await expect(textOf(gate.url)).rejects.toThrow('Failed to fetch');
    expect(gate.upstream.requests).toEqual([]);
  });
});

describeWith(['chromium', FIXTURES], 'the verification page on evidence from real hardware', () => {
  const open = useChromium();
  const fixture = (path) => join(FIXTURES, path);
  const cases = ['cases.json', 'nvidia/cases.json', 'field/cases.json'].flatMap((path) =>
    JSON.parse(readFileSync(fixture(path), 'utf8')),
  );
  const filesAt = (path) =>
    statSync(path).isDirectory()
      ? readdirSync(path)
          .sort()
          .map((name) => join(path, name))
      : [path];

  /** Each flag of `teegate verify` has a field of the same name. */
  async function enter([evidence, ...flags], options) {
    const { page, problems } = await open(PAGE, options);
    await page.locator('form details').evaluate((details) => details.setAttribute('open', ''));
    const files = { certs: [], collateral: [], 'event-log': [] };
    while (flags.length > 0) {
      const name = flags.shift().slice(2);
      if (name === 'skip') for (const check of flags.shift().split(',')) await page.check(`#skip-${check}`);
      else if (name === 'allow-debug') await page.check('#allow-debug');
      else if (name in files) files[name].push(...filesAt(fixture(flags.shift())));
      else if (name === 'policy') await page.fill('#policy', readFileSync(fixture(flags.shift()), 'utf8'));
      else if (name !== 'offline') await page.fill(`#${name}`, flags.shift());
    }
    for (const [name, paths] of Object.entries(files))
      if (paths.length > 0) await page.setInputFiles(`#${name}`, paths);
    await page.setInputFiles('#evidence', typeof evidence === 'string' ? fixture(evidence) : evidence);
    return { page, problems, ...(await verdictOf(page)) };
  }

  it.each(cases)('agrees with Node: $name', async ({ args, exit }) => {
    const [{ stdout }, { page, problems, kind, text }] = await Promise.all([
      teegate(['verify', ...args, '--json'], { cwd: FIXTURES }),
      enter(args),
    ]);
    const {
      checks,
      claims,
      tcb_status,
      advisory_ids,
      error,
      gpus = [],
      unverified = [],
      others = [],
    } = JSON.parse(stdout);
    const accepted = args.includes('--measurement') ? 'verified' : 'partial';
    expect(kind).toBe({ 0: accepted, 1: 'rejected', 3: 'undecided' }[exit]);
    if (exit === 1) expect(text).toContain(error.code);
    if (exit === 0) for (const name of unverified) expect(text).toContain(name);
    const quotes = await page.locator('[aria-label="Other quotes"] summary').allTextContents();
    expect(quotes).toEqual(others.map(({ member }) => expect.stringContaining(member)));
    const shown = await page
      .locator('[aria-label=Checks] li')
      .evaluateAll((items) =>
        items.map((item) => [item.dataset.check, item.className, item.querySelector('small').textContent]),
      );
    expect(shown.sort()).toEqual(
      checks.map(({ name, status, detail }) => [name, status, detail.replaceAll('\n', '; ')]).sort(),
    );
    const claimed = await page.locator('[aria-label^=Claims] > dl dd').allTextContents();
    const expected = [claims?.launch_digest, claims?.report_data, tcb_status, advisory_ids.join(', ')].filter(Boolean);
    expect(claimed).toEqual(expect.arrayContaining(expected));
    const devices = await page.locator('[aria-label^=Devices] dd').allTextContents();
    expect(devices).toEqual(
      gpus.map(({ vbios_version, serial }) => expect.stringMatching(`${vbios_version}.*${serial}`)),
    );
    expect(problems).toEqual([]);
  });

  it.each([
    ['snp/genoa-v5/report.bin', 0x90],
    ['dcap/tdx.quote', 48 + 136],
  ])('rejects %s with one bit of its measurement changed', async (path, offset) => {
    const [, ...flags] = cases.find(({ args, exit }) => args[0] === path && exit === 0).args;
    const bytes = readFileSync(fixture(path));
    bytes[offset] ^= 1;
    expect((await enter([file(bytes), ...flags])).text).toContain('Rejected (bad-signature)');
  });

  it('draws a dependency diamond at phone width', async () => {
    const { page } = await enter(
      cases.find(({ args, exit }) => args[0].includes('dependencies') && exit === 0).args,
      PHONE,
    );
    expect((await verdictOf(page)).text).toMatch(
      /No software is pinned.*Not checked: revocation, dependency-list, tcb-floor, tcb-status/,
    );
    const count = (selector) => page.locator(selector).count();
    expect([await count('.graph rect'), await count('.graph path')]).toEqual([4, 3]);
    expect(await fitsWidth(page)).toBe(true);
  });
});
