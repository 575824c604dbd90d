import { expect, it } from 'vitest';
import { loadClient, useChromium } from '../support/chromium.js';
import { bearer, KEYED, openGate, startUpstream } from '../support/gate.js';
import { snp } from '../support/impostors.js';
import { describeWith } from '../support/needs.js';
import { cutAfterFirstPiece, openRelay } from '../support/sealed.js';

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
