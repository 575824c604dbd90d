import { basename } from 'node:path';
import { expect, it } from 'vitest';
import { useChromium } from '../support/chromium.js';
import { teegate } from '../support/cli.js';
import { fixture } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';
import {
  choose,
  drop,
  enter,
  file,
  fitsWidth,
  fixtureCases,
  fixtureFiles,
  listed,
  PAGE,
  PHONE,
  submit,
  verdictOf,
} from '../support/page.js';

const measurementOn = (page) => page.locator('[aria-label=Claims] dt:text-is("Measurement") + dd').textContent();

describeWith(['chromium', FIXTURES], 'the verification page on evidence from real hardware', () => {
  const open = useChromium();
  const cases = fixtureCases();
  const argsOf = (wanted) => cases.find(({ name }) => name === wanted).args;

  async function verifyOnPage(args, options) {
    const { page, problems } = await open(PAGE, options);
    return { page, problems, ...(await enter(page, args)) };
  }

  it.each(cases)('agrees with Node: $name', async ({ args, exit }) => {
    const [{ stdout }, { page, problems, kind, text }] = await Promise.all([
      teegate(['verify', ...args, '--json'], { cwd: FIXTURES }),
      verifyOnPage(args),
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
    expect(kind).toBe(
      { 0: args.includes('--allow-debug') ? 'exposed' : accepted, 1: 'rejected', 3: 'undecided' }[exit],
    );
    if (exit !== 0) expect(text).toContain(error.code);
    expect(text).toContain(basename(args[0]));
    expect(text).toContain(kind === 'verified' ? 'You can send a prompt' : 'Do not send a prompt');
    expect(text).toMatch(/Software is “pinned” when.*Get that from the service’s published release/);
    expect(await page.locator('#outcome').textContent()).not.toMatch(/ --[a-z]|go online/);
    const controls = await page.locator('form').textContent();
    for (const [, name] of text.matchAll(/“([A-Z][^”]*)”/g)) expect(`${controls} Checks`).toContain(name);
    if (exit === 0) for (const name of unverified) expect(text).toContain(name);
    const quotes = await page.locator('[aria-label="Other quotes"] summary').allTextContents();
    expect(quotes).toEqual(others.map(({ member }) => expect.stringContaining(member)));
    const shown = await page
      .locator('[aria-label=Checks] li')
      .evaluateAll((items) =>
        items.map((item) => [item.dataset.check, item.className, item.querySelector('small').textContent]),
      );
    // A check that failed is listed once, with each line of its details but for the advice at the end.
    const isFailed = ([, status]) => status === 'failed';
    const rows = checks.map(({ name, status, detail }) => [name, status, detail]);
    expect(shown.filter((row) => !isFailed(row)).sort()).toEqual(rows.filter((row) => !isFailed(row)).sort());
    const failures = new Map(shown.filter(isFailed).map(([name, , detail]) => [name, detail]));
    expect([...failures.keys()]).toEqual([...new Set(rows.filter(isFailed).map(([name]) => name))]);
    for (const [name, , detail] of rows.filter(isFailed)) {
      for (const line of detail.split('\n')) expect(failures.get(name)).toContain(line.replace(/; [^;]*--[^;]*$/, ''));
    }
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
    const bytes = fixture(path);
    bytes[offset] ^= 1;
    expect((await verifyOnPage([file(bytes), ...flags])).text).toMatch(
      /Rejected: a signature does not match.*bad-signature/,
    );
  });

  it('draws a dependency diamond at phone width', async () => {
    const { page } = await verifyOnPage(
      cases.find(({ args, exit }) => args[0].includes('dependencies') && exit === 0).args,
      PHONE,
    );
    expect((await verdictOf(page)).text).toMatch(
      /Nothing is pinned.*Not checked.*is revoked.*list of dependencies.*firmware is patched/,
    );
    const count = (selector) => page.locator(selector).count();
    expect([await count('.graph rect'), await count('.graph path')]).toEqual([4, 3]);
    expect(await fitsWidth(page)).toBe(true);
  });

  it('sorts files by content, keeps those that come later, and lets each be removed', async () => {
    const { page } = await open(PAGE);
    await page.locator('#more summary').click();
    await page.getByLabel('Verify as of').fill('2026-08-14');
    const named = (path, name) => file(fixture(path), name);
    await drop(page, 'h1', named('field/microsoft/genoa-vcek.pem', 'a'), named('field/microsoft/genoa.bin', 'b'));
    expect(await verdictOf(page)).toEqual({
      kind: 'undecided',
      text: expect.stringContaining('a revocation list is missing'),
    });
    await choose(page, ...fixtureFiles('field/eidola/genoa.crl'));
    expect((await verdictOf(page)).kind).toBe('partial');
    expect(await listed(page)).toEqual(['b\nEvidence', 'a\nCertificate', 'genoa.crl\nRevocation list (CRL)']);
    await page.getByRole('button', { name: 'Remove a', exact: true }).click();
    expect((await submit(page)).text).toContain('the chip’s certificate is missing');
  });

  it('says that the host can read a debug guest, pinned or not, and shows the options while they are folded', async () => {
    const { page, text } = await verifyOnPage(argsOf('SNP debug guest, allowed'));
    expect(text).toMatch(/^!The host can read this machine.*Do not send a prompt/);
    await page.getByLabel('Expected measurement').fill(await measurementOn(page));
    expect((await submit(page)).kind).toBe('exposed');
    expect(await page.locator('[data-check=debug] b').textContent()).toBe('Failed, but accepted: ');
    expect(await page.locator('#allow-debug').isVisible()).toBe(false);
    expect(await page.locator('#more').innerText()).toMatch(
      /In force:\nVerify as of 2026-04-01T00:00:00Z\nSkip revocation checks\nSkip the firmware’s patch level\nAccept a guest that its host can read/,
    );
  });

  it('advises a prompt only on pins with which a client would send', async () => {
    expect((await verifyOnPage(argsOf('SNP Genoa, report v5, pinned'))).text).toMatch(
      /You can send a prompt, with care.*these pins cover all of it/,
    );
    for (const [name, kind, words] of [
      ['TDX v4', 'partial', /partly checked software.*Do not send a prompt/],
      [
        'Document: Nitro Enclave',
        'verified',
        /You can send a prompt, with care. Do so only if you accept what was not checked/,
      ],
    ]) {
      const { page } = await verifyOnPage(argsOf(name));
      await page.getByLabel('Expected measurement').fill(await measurementOn(page));
      expect(await submit(page)).toEqual({ kind, text: expect.stringMatching(words) });
    }
  });

  it.each([
    ["Eight GPUs in NEAR's nvidia_payload", '8 GPUs attested'],
    ['NEAR AI model report', 'No GPUs were attested. The file holds GPU reports'],
    ['Four switches of that board', 'No GPUs were attested, only 4 switches'],
  ])('counts the GPUs in the verdict: %s', async (name, words) => {
    expect((await verifyOnPage(argsOf(name))).text).toContain(words);
  });

  it('says each kind of fault once for a list of GPUs, and names the controls', async () => {
    const { page, text } = await verifyOnPage(['nvidia/near/nvidia_payload.json', '--at', '2026-04-21']);
    expect(await page.locator('.problems > li').count()).toBe(2);
    expect(await page.locator('.checks .failed b').allTextContents()).toEqual(['Undecided: ', 'Undecided: ']);
    expect(text).toMatch(/“Skip revocation checks”.*“Skip NVIDIA’s reference measurements”/);
    expect(text.length).toBeLessThan(1600);
  });

  it('shows the expected value beside the one found, and marks the difference', async () => {
    const { page } = await verifyOnPage(argsOf('SNP Genoa, report v5, pinned'), PHONE);
    const found = await measurementOn(page);
    const near = `${found.slice(0, 40)}${found[40] === '0' ? 1 : 0}${found.slice(41)}`;
    await page.getByLabel('Expected measurement').fill(`${'00'.repeat(48)} ${near}`);
    expect((await submit(page)).text).toMatch(/^✕Rejected: the software is not the one you expect.*at character 41/);
    expect(await page.locator('.difference dd').allTextContents()).toEqual([near, found]);
    expect(await page.locator('.difference mark').allTextContents()).toEqual([near[40], found[40]]);
    expect(await fitsWidth(page)).toBe(true);
  });
});
