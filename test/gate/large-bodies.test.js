import { createHash } from 'node:crypto';
import { expect, it } from 'vitest';
import { bearer, KEYED, openGate, PROTOCOLS, send, spawnGate, startUpstream } from '../support/gate.js';
import { CHAT } from '../support/inference.js';
import { freePort } from '../support/servers.js';

const MIB = 2 ** 20;
const list = (count, item) => Array.from({ length: count }, (_, at) => item(at)).join();
const digestOf = (text) => createHash('sha256').update(text).digest('hex');

async function answerDigest(req, res) {
  const hash = createHash('sha256');
  for await (const chunk of req) hash.update(chunk);
  res.end(JSON.stringify({ digest: hash.digest('hex') }));
}

it('reads the worst bodies within a heap of 96 MB', { timeout: 180_000 }, async () => {
  const gate = await spawnGate(KEYED, answerDigest, { nodeArgs: ['--max-old-space-size=96'] });
  for (const members of [
    () => list(99_000, (at) => `"${'É'.repeat(500)}${at}":0`),
    () => list(99_000, (at) => `"a_name_of_some_length_${at}":"${'a'.repeat(1000)}"`),
    () => list(99_000, (at) => `"É${at}":0`),
    () => `"messages":[${list(49_000, () => '{"uuid":0}')}]`,
    () => `"prompt":"${'\\"'.repeat(49 * MIB)}"`,
  ]) {
    const body = Buffer.from(`{${members()}}`);
    expect((await send(gate.port, CHAT, { body, headers: bearer() })).status).toBe(200);
  }
});

it.each(PROTOCOLS)('sends on every other byte of a large body with many edits, over %s', async (protocol) => {
  const gate = await openGate({ ...KEYED, upstream: { 'shared-cache': true } }, answerDigest);
  const bodyWith = (name) => `{"messages":[${list(3000, (at) => `{${name}"content":"${'é'.repeat(at % 999)}"}`)}]}`;
  const { json } = await send(gate.port, CHAT, { body: bodyWith('"uuid":"a",'), headers: bearer(), protocol });
  expect(json.digest).toBe(digestOf(bodyWith('')));
});

it('sends a large body whole to the next replica when one refuses the connection', async () => {
  const ports = [await freePort(), (await startUpstream(answerDigest)).port];
  const entry = (port) => ({ url: `http://127.0.0.1:${port}`, models: ['m'], server: 'other' });
  const gate = await openGate({ upstreams: ports.map(entry) }, null);
  for (const letter of 'abcd') {
    const body = `{"model":"m","prompt":"${letter.repeat(3 * MIB)}"}`;
    expect((await send(gate.port, CHAT, { body })).json.digest).toBe(digestOf(body));
  }
});

it("counts what it keeps of a body's members against the caller's share of memory", async () => {
  const gate = await openGate({ ...KEYED, limits: { 'body-size': 120 * MIB } }, answerDigest);
  const headers = bearer();
  const post = async (count) => {
    const body = `{"a":[${list(count, () => '{}')}],"b":"${'a'.repeat(110 * MIB)}"}`;
    return (await send(gate.port, CHAT, { body, headers })).status;
  };
  expect([await post(99_000), await post(1)]).toEqual([503, 200]);
});
