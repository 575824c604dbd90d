/** An image with secrets and an encrypted model, from its build to its power button. */
import { randomBytes } from 'node:crypto';
import { cpSync, readFileSync, realpathSync } from 'node:fs';
import { createServer } from 'node:https';
import { basename, join } from 'node:path';
import { text } from 'node:stream/consumers';
import OpenAI from 'openai';
import { expect, it, vi } from 'vitest';
import { parse, stringify } from 'yaml';
import { createSigner, serializeSigner } from '../../src/access/signer.ts';
import { attestedFetch } from '../../src/client/index.ts';
import { simulateSnp } from '../../src/testing.ts';
import { createCa } from '../support/ca.js';
import { run, scratch, teegate } from '../support/cli.js';
import { KEYED, newKey, send } from '../support/gate.js';
import { HELLO } from '../support/inference.js';
import { tinyModel } from '../support/llama.js';
import { describeWith, which } from '../support/needs.js';
import { listen } from '../support/servers.js';
import { BASE, BUILDER, boot, buildImage, EMULATOR, firstReply, PATIENCE_MS, putFiles } from './support.js';

vi.setConfig({ testTimeout: PATIENCE_MS });

/** Where the guest finds the receiver of its usage records. */
const BILLING = '10.0.2.100';

/** The real server, with each library that it links but the loader. */
async function copyLlama(folder) {
  const program = realpathSync(which('llama-server'));
  const { stdout } = await run('ldd', [program]);
  for (const path of [program, ...stdout.match(/(?<==> )\S+/g)]) {
    if (basename(path) !== 'libc.so.6') cpSync(realpathSync(path), join(folder, basename(path)));
  }
}

async function startBilling() {
  const { ca, ...identity } = createCa().issue('billing', [BILLING]);
  const posts = [];
  const server = createServer(identity, async (req, res) => {
    posts.push({ token: req.headers.authorization, body: await text(req) });
    res.writeHead(204).end();
  });
  return { ca, posts, port: await listen(server) };
}

describeWith([...BUILDER, ...EMULATOR, 'llama-server', 'busybox', 'ldd'], 'an image with an encrypted model', () => {
  it('boots locked, is unlocked, streams a chat, drains at the power button, and shows the host nothing', async () => {
    const [owner, billing, weights] = [createSigner(), await startBilling(), tinyModel()];
    const [key, token] = [randomBytes(32).toString('hex'), `Bearer ${randomBytes(16).toString('hex')}`];
    const config = {
      ...parse(BASE),
      ...KEYED,
      secrets: { 'owner-public-key': owner.publicKey },
      usage: { url: `https://${BILLING}`, 'ca-file': 'ca.pem', headers: { authorization: 'secret:billing' } },
      'drain-timeout': '10m',
    };
    // No simulator can measure a kernel, so this stands in for the policy that the build writes.
    const policy = { measurements: [(await simulateSnp()).measurement], 'pins-cover': 'workload' };
    const folder = putFiles(scratch(), {
      'config.yaml': stringify(config),
      'ca.pem': billing.ca,
      'model/unnamed-weights.gguf': weights,
      'model.key': `${key.toUpperCase()}\r\n`,
      'owner.json': serializeSigner(owner),
      'simulated.yaml': stringify(policy),
    });
    await copyLlama(join(folder, 'llama'));
    // Batches of 32 would go to a BLAS library, which is not copied.
    const server = `exec ./llama-server --model /model/* --alias tiny --chat-template chatml --host 127.0.0.1 --port 8000 \
      --offline --threads 1 --ctx-size 4096 --ubatch-size 16 --no-cache-prompt`;
    const image = await buildImage(folder, [
      ...['--workload', 'llama', '--model', 'model', '--encrypt-model', 'model.key', '--show-output'],
      ...['--env', 'LD_LIBRARY_PATH=/workload', '--', 'sh', '-c', server],
    ]);

    const forward = `,guestfwd=tcp:${BILLING}:443-cmd:busybox nc 127.0.0.1 ${billing.port}`;
    const vm = await boot([image.disk], ['-cpu', 'max,-cx16'], { forward });
    const url = `https://127.0.0.1:${vm.port}`;
    await vm.printed(/locked/);
    expect((await send(vm.port, '/v1/models')).status).toBe(503);

    const flags = '--policy simulated.yaml --signer owner.json --secrets - --allow-simulated --offline --timeout 5m';
    const unlock = (modelKey) =>
      teegate(['unlock', url, ...flags.split(' ')], {
        cwd: folder,
        input: stringify({ 'model-key': modelKey, billing: token }),
      });
    expect(await unlock(randomBytes(32).toString('hex'))).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('not the key'),
    });
    expect(vm.output()).not.toMatch(/opening the model|starting the workload/);
    const unlocked = await unlock(key);
    expect(unlocked.status, unlocked.stderr).toBe(0);

    const apiKey = newKey();
    await firstReply(vm, '/v1/models', { headers: { authorization: `Bearer ${apiKey}` } });
    const fetch = attestedFetch({ policy, allowSimulated: true, offline: true, timeoutMs: 300_000 });
    const openai = new OpenAI({ baseURL: `${url}/v1`, apiKey, fetch, maxRetries: 0 });
    const request = { model: 'tiny', messages: HELLO, max_tokens: 3000, stream: true };
    let reply = '';
    for await (const { choices } of await openai.chat.completions.create(request)) {
      if (reply === '' && choices[0].delta.content) vm.pressPowerButton();
      reply += choices[0].delta.content ?? '';
    }
    expect(reply).toMatch(/^[a-z ]{3000}$/);
    await vm.closed;
    expect(vm.output()).toMatch(/draining the gate.*total time.*the gate ended with status 0/s);
    expect(billing.posts).toEqual([{ token, body: expect.stringContaining('"output_tokens":3000') }]);

    const pieces = Array.from({ length: 64 }, (_, at) => weights.subarray(at * 4096).subarray(0, 24));
    const secrets = [key, key.toUpperCase(), Buffer.from(key, 'hex'), token.slice(7), ...pieces];
    const published = ['disk.raw', 'uki.efi', 'manifest', 'record.json'].map((name) => join(folder, 'out', name));
    for (const bytes of [...published.map((path) => readFileSync(path)), Buffer.from(vm.output(), 'latin1')]) {
      expect(secrets.filter((secret) => bytes.includes(secret))).toEqual([]);
    }
    expect(readFileSync(image.disk).includes('unnamed-weights')).toBe(false);
  });
});
