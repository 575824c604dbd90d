import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { simulateGpus } from '../../src/testing.ts';
import { useChromium } from '../support/chromium.js';
import { scratch } from '../support/cli.js';
import { documentOf, json } from '../support/evidence.js';
import { eventually, openGate, send } from '../support/gate.js';
import { ca, openBalancer, openImpostor, relayTo, snp } from '../support/impostors.js';
import { describeWith } from '../support/needs.js';
import { choose, drop, file, fitsWidth, kindOf, listed, PAGE, PHONE, submit, verdictOf } from '../support/page.js';

const OWN_PAGE = '/.well-known/teegate-verify';
const CORS = { 'access-control-allow-origin': '*' };
const ZEROS = '00'.repeat(48);
const DOCUMENT = json(documentOf(snp, { a: 1 }));
const FORGED = Buffer.from(String(DOCUMENT).replace('"a":1', '"a":2'));

describeWith(['chromium'], 'the verification page', () => {
  const open = useChromium();

  it('checks the gate that serves it, warns of that, and marks simulated evidence', async () => {
    const gate = await openGate({ 'verification-page': true });
    const { page, problems } = await open(`${gate.url}/.well-known/teegate-verify`, PHONE);
    expect(await verdictOf(page)).toEqual({ kind: 'simulated', text: expect.stringContaining('proves nothing') });
    expect(await page.locator('#hosted').isVisible()).toBe(true);
    expect((await verdictOf(page)).text).toContain('This page came from that server');
    expect(await page.locator('[data-check=nonce]').getAttribute('class')).toBe('passed');
    expect(await page.locator('[data-check=tls-certificate]').getAttribute('class')).toBe('skipped');
    expect(await page.locator('.chain li').count()).toBe(3);
    expect(await fitsWidth(page)).toBe(true);
    expect(problems).toEqual([]);
  });

  it('says that a locked gate has left something unchecked', async () => {
    const { page } = await open(PAGE);
    await choose(page, file(json(documentOf(snp, { locked: { secrets: ['a'] } }))));
    await verdictOf(page);
    expect(await page.locator('[data-check=unlocked]').getAttribute('class')).toBe('skipped');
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
    expect((await verdictOf(page)).text).toContain('Rejected: the software is not the one you expect');
    await page.getByLabel('Expected measurement').fill(`0x${snp.measurement.toUpperCase()}\n`);
    expect(await page.locator('#outcome').getAttribute('data-kind')).toBe('idle');
    await page.getByLabel('Server address').press('Enter');
    expect((await verdictOf(page)).kind).toBe('simulated');
    await page.locator('#more summary').click();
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
    await drop(page, 'h1', file(json({ evidence, data, collateral: snp.collateral }), markup));
    expect((await verdictOf(page)).kind).toBe('simulated');
    expect(await page.locator('#details').textContent()).toContain(`${markup}\\u{202e}`);
    expect((await verdictOf(page)).text).toContain(markup);
    expect(await page.locator('img').count()).toBe(0);
    await expect(page.addScriptTag({ content: 'document.title = 1' })).rejects.toThrow();
  });

  it('verifies a document’s GPUs with their stapled collateral, and refuses it without them', async () => {
    const { gpus, gpu_evidence } = await (await simulateGpus({ mode: 'ppcie' })).bind();
    const { page, problems } = await open(PAGE, PHONE);
    await choose(page, file(json(documentOf(snp, { gpus }, { gpu_evidence }))));
    expect((await verdictOf(page)).kind).toBe('simulated');
    expect((await verdictOf(page)).text).toContain('8 GPUs attested, with 4 switches, in simulation');
    expect(await page.locator('[aria-label=Devices] dd').count()).toBe(12);
    expect(await page.locator('[data-check^=gpu-].passed').count()).toBe(9);
    expect([await fitsWidth(page), problems]).toEqual([true, []]);
    await choose(page, file(json(documentOf(snp, { gpus }))));
    expect((await verdictOf(page)).text).toContain('binding-mismatch');
  });

  it('verifies from a gate’s own page behind a round-robin balancer with four replicas', async () => {
    const gates = await Promise.all([1, 2, 3, 4].map(() => openGate({ 'verification-page': true })));
    let turn = 0;
    const balancer = await openBalancer(() => gates[turn++ % 4].port);
    const { page } = await open(balancer.url + OWN_PAGE);
    const certificates = new Set();
    for (let round = 0; round < 12; round++) {
      expect((await (round === 0 ? verdictOf : submit)(page)).kind).toBe('simulated');
      certificates.add(await page.locator('dt:text-is("TLS certificate") + dd').textContent());
      await balancer.cut();
    }
    expect(certificates.size).toBeGreaterThan(1);
  });

  it('says how many GPUs a gate has attested, or that it has attested none', async () => {
    const { page } = await open(PAGE);
    for (const [settings, words] of [
      [{ attestation: { gpus: 8 } }, '8 GPUs attested'],
      [{}, 'No GPUs were attested'],
    ]) {
      await page.getByLabel('Server address').fill((await openGate(settings)).url);
      expect((await submit(page)).text).toContain(words);
    }
  });
});

describeWith(['chromium'], 'a verdict and its input', () => {
  const open = useChromium();

  it('judges a file again that was overwritten and chosen again, and names it', async () => {
    const path = join(scratch(), 'saved.json');
    const { page } = await open(PAGE);
    for (const [bytes, kind] of [
      [DOCUMENT, 'simulated'],
      [FORGED, 'rejected'],
      ['', 'mistake'],
    ]) {
      writeFileSync(path, bytes);
      await choose(page, path);
      expect(await verdictOf(page)).toEqual({ kind, text: expect.stringContaining('saved.json') });
      expect(await listed(page)).toHaveLength(1);
    }
  });

  it('gives no verdict on two pieces of evidence that are dropped on the control', async () => {
    const { page } = await open(PAGE);
    await choose(page, file(DOCUMENT, 'old.json'));
    expect((await verdictOf(page)).kind).toBe('simulated');
    await drop(page, '#files', file(DOCUMENT, 'a.json'), file(FORGED, 'b.json'));
    expect(await verdictOf(page)).toEqual({ kind: 'mistake', text: expect.stringContaining('a.json and b.json') });
    await page.getByRole('button', { name: 'Remove a.json' }).click();
    expect(await kindOf(page)).toBe('idle');
    expect(await submit(page)).toEqual({ kind: 'rejected', text: expect.stringContaining('b.json') });
  });

  it('heeds a field that the browser restores after Back', async () => {
    const gate = await openGate({ 'verification-page': true });
    const { page } = await open(gate.url + OWN_PAGE);
    expect(await verdictOf(page)).toEqual({ kind: 'simulated', text: expect.stringContaining(gate.url) });
    await page.getByLabel('Expected measurement').fill(ZEROS);
    await page.locator('#more summary').click();
    await page.getByLabel('Skip revocation checks').check();
    await page.goto('about:blank');
    await page.goBack();
    expect((await verdictOf(page)).kind).toBe('rejected');
    expect(await page.getByLabel('Expected measurement').inputValue()).toBe(ZEROS);
    expect(await page.locator('#in-force').innerText()).toContain('Skip revocation checks');
  });

  it('drops a verdict when a field changes without an event', async () => {
    const { page } = await open(PAGE);
    await choose(page, file(DOCUMENT));
    await verdictOf(page);
    await page.locator('#measurement').evaluate((field, value) => Object.assign(field, { value }), ZEROS);
    await eventually(() => kindOf(page)).toBe('idle');
  });

  it.each([
    ['an edit', (page) => page.getByLabel('Expected measurement').fill(ZEROS), 'idle'],
    ['a file', (page) => choose(page, file(FORGED)).then(() => verdictOf(page)), 'rejected'],
  ])('never shows a slow verdict that %s has overtaken', async (_, overtake, kind) => {
    const gate = await openGate();
    let release;
    const held = new Promise((resolve) => {
      release = resolve;
    });
    const slow = await openImpostor(ca.issue('slow'), async (url) => {
      await held;
      return { ...(await relayTo(gate)(url)), headers: CORS };
    });
    const { page } = await open(PAGE);
    await page.getByLabel('Server address').fill(slow.url);
    await page.getByLabel('Server address').press('Enter');
    await eventually(() => slow.paths).toHaveLength(1);
    await overtake(page);
    expect(await kindOf(page)).toBe(kind);
    await page.locator('#outcome').evaluate((outcome) => {
      window.kinds = [];
      new MutationObserver(() => window.kinds.push(outcome.dataset.kind)).observe(outcome, { attributes: true });
    });
    const answered = page.waitForEvent('requestfinished');
    release();
    await answered;
    // This verification starts after the overtaken one has its evidence, and so ends after it.
    await page.getByLabel('Expected measurement').fill(ZEROS);
    await page.getByLabel('Server address').fill(slow.url);
    expect((await submit(page)).kind).toBe('rejected');
    expect(await page.evaluate(() => window.kinds)).not.toContain('simulated');
  });
});

describeWith(['chromium'], 'input that cannot be verified', () => {
  const open = useChromium();

  it.each([
    ['cat.png', Buffer.from('89504e470d0a1a0a0000000d', 'hex'), 'is a picture'],
    ['empty.bin', '', 'is empty'],
    ['huge.bin', Buffer.alloc(4 * 2 ** 20 + 1), 'is over the limit of 4 MiB'],
    ['notes.txt', 'Dear customer,', 'is damaged, or is not evidence'],
    ['cut.bin', snp.report().subarray(0, 600), 'is damaged'],
  ])('gives the cause and the next step for %s, even beside good evidence', async (name, bytes, cause) => {
    const { page } = await open(PAGE, PHONE);
    await choose(page, file(DOCUMENT), file(bytes, name));
    const { kind, text } = await verdictOf(page);
    expect([kind, text]).toEqual(['mistake', expect.stringContaining(`${name} ${cause}`)]);
    expect(text).toMatch(/Do not send a prompt.*Remove it under “Files”/);
    await page.getByRole('button', { name: `Remove ${name}` }).click();
    expect((await submit(page)).kind).toBe('simulated');
  });

  it('takes 64 files and no more, and one policy', async () => {
    const { page } = await open(PAGE);
    const certificates = Array.from({ length: 62 }, (_, index) => file(snp.root, `${index}.der`));
    await choose(page, ...certificates, file(DOCUMENT), file('platforms: [tdx]', 'policy.yaml'));
    expect((await verdictOf(page)).text).toContain('the hardware is not of a kind that you accept');
    await choose(page, file(snp.crl, 'one more'));
    expect((await verdictOf(page)).text).toContain('the limit is 64');
    expect(await listed(page)).toHaveLength(64);
    await page.locator('#more summary').click();
    await page.fill('#policy', 'platforms: [snp]');
    expect((await submit(page)).text).toContain('There are two policies');
  });

  it('shows progress on a phone’s screen while an address is silent, and then says so', async () => {
    const silent = await openImpostor(ca.issue('silent'), () => new Promise(() => {}));
    const { page } = await open(PAGE, PHONE);
    await page.getByLabel('Server address').fill(silent.url);
    await page.getByLabel('Server address').press('Enter');
    const { y, height } = await page.getByRole('progressbar').boundingBox();
    expect(y > 0 && y + height <= PHONE.viewport.height).toBe(true);
    expect(await page.getByRole('status').textContent()).toContain(`${silent.url}Waiting for the server`);
    const { kind, text } = await verdictOf(page);
    expect([kind, text]).toEqual(['undecided', expect.stringMatching(/did not answer.*Check “Server address”/)]);
    expect(text).not.toContain('certificate');
  });

  it.each([
    ['404', { status: 404, headers: CORS }, 'status 404, so it is probably not a teegate'],
    ['404, unreadably', { status: 404 }, 'It can be reached, but does not answer as a teegate does'],
    ['with a redirect', { status: 302, headers: { ...CORS, location: '/elsewhere' } }, 'gave no evidence'],
    ['503', { status: 503, headers: CORS }, 'Wait, then choose “Verify” again'],
    ['with a web page', { text: '<html>', headers: CORS }, 'It answered with something else'],
    ['without end', { text: 'x'.repeat(5 * 2 ** 20), headers: CORS }, 'over the limit'],
  ])('does not blame the certificate of an address that answers %s', async (_, answer, words) => {
    const server = await openImpostor(ca.issue('other'), ({ search }) => (search ? answer : undefined));
    const { page } = await open(PAGE);
    await page.getByLabel('Server address').fill(server.url);
    const { kind, text } = await submit(page);
    expect([kind, text]).toEqual(['undecided', expect.stringContaining(words)]);
    expect(text).toContain(server.url);
    expect(text).not.toContain('certificate');
  });

  it('says that it cannot reach a gate whose certificate the browser refuses', async () => {
    const { page } = await open(PAGE, { ignoreHTTPSErrors: false });
    await page.getByLabel('Server address').fill((await openGate()).url);
    expect((await submit(page)).text).toMatch(/cannot be reached.*certificate.*Open it in a new tab/);
  });

  it('names the field of each mistake', async () => {
    const { page } = await open(PAGE);
    expect((await submit(page)).text).toContain('Enter a “Server address”, or add an evidence file');
    await page.locator('#more summary').click();
    for (const [name, value, message] of [
      ['Server address', 'http://gate.example', 'expected one such as https://'],
      ['Server address', 'a'.repeat(2049), 'over the limit of 2048 characters'],
      ['Verify as of', '2026-02-30', 'expected a time'],
      ['Expected measurement', 'abcd', 'expected 64 or 96 hex digits'],
      ['Expected report data', '00'.repeat(65), 'at most 128 hex digits'],
      ['Highest VMPL', '4', 'expected 0 to 3'],
      ['Policy', 'platform: snp', 'did you mean "platforms"'],
    ]) {
      await page.getByLabel(name).fill(value);
      expect((await submit(page)).text).toMatch(new RegExp(`“${name}” has a mistake.*${message}`));
      await page.getByLabel(name).fill('');
    }
  });
});
