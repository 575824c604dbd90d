/** The block of the page on browsers, in Chromium against a simulated gate. */
import { buildSync } from 'esbuild';
import { expect } from 'vitest';
import { useChromium } from '../support/chromium.js';
import { KEYED, newKey, openGate, startUpstream } from '../support/gate.js';
import { snp } from '../support/impostors.js';
import { manualPart } from '../support/manual.js';
import { describeWith, ROOT } from '../support/needs.js';

const { runs } = manualPart('browsers');

describeWith(['chromium'], 'in Chromium', () => {
  const open = useChromium();

  runs('attestedFetch reaches the upstream', { page: 'docs/browsers.md', texts: ['attestedFetch'] }, async (block) => {
    const site = `http://127.0.0.1:${(await startUpstream((_, res) => res.end('an app'))).port}`;
    const gate = await openGate({ ...KEYED, cors: { origins: [site] } });
    const contents = block.code
      .replace("['<hex>']", `['${snp.measurement}'], allowSimulated: true`)
      .replace('https://gate.example', gate.url)
      .replace('<key>', newKey());
    block.used = true;
    const options = { bundle: true, platform: 'browser', format: 'esm', write: false };
    const [{ text }] = buildSync({ stdin: { contents, resolveDir: ROOT }, ...options }).outputFiles;
    const { page } = await open(site);
    const printed = page.waitForEvent('console', (message) => message.type() === 'log');
    await page.addScriptTag({ content: text, type: 'module' });
    expect((await printed).text()).toMatch(/^200 .*"url":"\/v1\/models".*x-teegate-key-id/);
  });
});
