import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { expect, it, onTestFinished } from 'vitest';
import { simulateAzure, simulateNitro, simulateSnp, simulateTdx } from '../../src/testing.ts';
import { documentOf, strangerKey } from '../support/evidence.js';
import { describeWith, ROOT, which } from '../support/needs.js';
import { listen } from '../support/servers.js';

describeWith(['chromium'], 'teegate/verify in a browser', () => {
  it('gives the verdicts that it gives in Node', async () => {
    const [snp, tdx, nitro] = await Promise.all([simulateSnp(), simulateTdx(), simulateNitro()]);
    const platforms = [snp, tdx, nitro, await simulateAzure(snp), snp.with({ signedBy: strangerKey('P-384') })];
    const format = 'https://tinfoil.sh/predicate/tdx-guest/v2';
    const tinfoil = { format, body: gzipSync(tdx.quote()).toString('base64'), collateral: tdx.collateral };
    const inputs = [...platforms.map((platform) => documentOf(platform, { a: 1 })), tinfoil];

    const entryPoints = [join(ROOT, 'src/verify/index.ts')];
    const { outputFiles } = await build({ entryPoints, bundle: true, globalName: 'teegate', write: false });
    const port = await listen(createServer((_, response) => response.setHeader('content-type', 'text/html').end()));
    const browser = await chromium.launch({ executablePath: which('chromium') });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${port}/`);
    await page.addScriptTag({ content: outputFiles[0].text });

    const verdict = (text) =>
      globalThis.teegate.verify(new TextEncoder().encode(text), { allowSimulated: true }).then(
        ({ platform }) => platform,
        ({ code }) => code,
      );
    const verdicts = await Promise.all(inputs.map((input) => page.evaluate(verdict, JSON.stringify(input))));
    expect(verdicts).toEqual(['snp', 'tdx', 'nitro', 'az-snp', 'bad-signature', 'tdx']);
  });
});
