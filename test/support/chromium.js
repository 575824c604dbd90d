import { buildSync } from 'esbuild';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { ROOT, which } from './needs.js';

/** Starts Chromium for the enclosing `describe`. The returned function opens a tab, and notes what goes wrong in it. */
export function useChromium() {
  let browser;
  beforeAll(async () => {
    const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
    browser = await chromium.launch({ executablePath: which('chromium'), args });
  });
  afterAll(() => browser?.close());
  return async (url, options) => {
    const page = await browser.newPage({ ignoreHTTPSErrors: true, ...options });
    onTestFinished(() => page.close());
    const problems = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
    await page.goto(url);
    return { page, problems };
  };
}

/** Bundles `teegate/client` as an app would, and makes `window.attested` a client with these options. */
export async function loadClient(page, options) {
  const [{ text: content }] = buildSync({
    stdin: { contents: "export * from 'teegate/client'", resolveDir: ROOT },
    ...{ bundle: true, platform: 'browser', globalName: 'teegate', write: false },
  }).outputFiles;
  await page.addScriptTag({ content });
  await page.evaluate((given) => {
    window.attested = window.teegate.attestedFetch(given);
  }, options);
}
