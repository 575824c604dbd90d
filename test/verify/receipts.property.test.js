/** No part of a real gate's receipt, of its evidence or of its bodies can be changed, dropped or swapped. */
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { attestedFetch } from '../../src/client/index.ts';
import { verify } from '../../src/verify/index.ts';
import { json, refusal } from '../support/evidence.js';
import { bearer, openGate } from '../support/gate.js';
import { PINNED, snp } from '../support/impostors.js';
import { CHAT, openCounting } from '../support/inference.js';
import { seeded } from '../support/property.js';

function clientWith(onReceipt) {
  const client = attestedFetch({ ...PINNED, onReceipt });
  onTestFinished(client.close);
  return client;
}

async function exchangeWith({ url }, content) {
  let saved;
  const request = JSON.stringify({ model: 'tiny', stream: true, max_tokens: content.length, user: content });
  const client = clientWith((one) => {
    saved = one;
  });
  const reply = await (await client(url + CHAT, { method: 'POST', body: request, headers: bearer() })).text();
  return { saved, request, reply };
}

const decoded = (part) => JSON.parse(Buffer.from(part, 'base64url'));
const encoded = (value) => value && json(value).toString('base64url');

/** Every part by itself. A document's other members only help to find or show what its evidence proves. */
function partsOf({ saved: { jws, evidence, ...file }, request, reply }) {
  const [header, payload, signature] = jws.split('.');
  const { data, evidence: entries, collateral } = JSON.parse(evidence);
  const report = Buffer.from(entries[0].blob, 'base64');
  const signed = { body: report.toString('latin1', 0, 0x2a0), r: report.toString('latin1', 0x2a0, 0x2d0) };
  return {
    file,
    header: decoded(header),
    payload: decoded(payload),
    data,
    signed,
    rest: { signature, request, reply },
    fixed: { report, collateral },
  };
}

function verifyParts({ file, header, payload, data, signed, rest, fixed }) {
  const start = Buffer.from(`${signed?.body ?? ''}${signed?.r ?? ''}`, 'latin1');
  const blob = Buffer.concat([start, fixed.report.subarray(0x2d0)]).toString('base64');
  const evidence = JSON.stringify({ evidence: [{ kind: 'sevsnp', blob }], data, collateral: fixed.collateral });
  const jws = [encoded(header), encoded(payload), rest.signature].join('.');
  const bodies = { request: Buffer.from(rest.request ?? ''), reply: Buffer.from(rest.reply ?? '') };
  return verify(json({ ...file, jws, evidence }), {
    allowSimulated: true,
    policy: { measurements: [snp.measurement] },
    bodies,
  });
}

function changed(value, at, bit) {
  if (typeof value !== 'string') return typeof value === 'number' ? value + bit + 1 : !value;
  const index = at % value.length;
  return value.slice(0, index) + String.fromCharCode(value.charCodeAt(index) ^ (1 << bit)) + value.slice(index + 1);
}

const EDITS = {
  change: (value, _, at, bit) => changed(value, at, bit),
  shorten: (value, _, at) => (typeof value === 'string' ? value.slice(0, at % value.length) : null),
  lengthen: (value) => `${value}\n`,
  drop: () => undefined,
  swap: (_, other) => other,
};

it('a receipt passes only as it was made', async () => {
  const gate = await openCounting({ receipts: true });
  const own = partsOf(await exchangeWith(gate, 'one'));
  const others = [
    await exchangeWith(gate, 'another'),
    await exchangeWith(await openCounting({ receipts: true }), 'a third'),
  ].map(partsOf);
  for (const parts of [own, ...others]) expect((await verifyParts(parts)).receipt.complete).toBe(true);
  const groups = Object.keys(own).filter((group) => group !== 'fixed');
  const edit = fc.tuple(fc.constantFrom(...others), fc.nat(), fc.nat(4));
  for (const [group, name] of groups.flatMap((group) => Object.keys(own[group]).map((name) => [group, name]))) {
    for (const apply of Object.values(EDITS)) {
      const property = fc.asyncProperty(edit, async ([other, at, bit]) => {
        const value = apply(own[group][name], other[group][name], at, bit);
        if (JSON.stringify(value) === JSON.stringify(own[group][name])) return;
        await refusal(verifyParts({ ...own, [group]: { ...own[group], [name]: value } }));
      });
      await fc.assert(property, seeded(6));
    }
  }
  const [, elsewhere] = others;
  for (const swapped of [['header'], ['payload'], ['file'], ['rest'], ['data'], ['data', 'signed', 'fixed']])
    await refusal(verifyParts({ ...own, ...Object.fromEntries(swapped.map((group) => [group, elsewhere[group]])) }));
  await refusal(verifyParts({ ...own, rest: { ...own.rest, request: own.rest.reply, reply: own.rest.request } }));
});

const STREAMS = {
  'text/event-stream': ['data: {"choices":[{"delta":{"content":"[DONE]"}}]}\n\n'.repeat(3), 'data: [DONE]'],
  'application/x-ndjson': ['{"message":{"done":true},"done":false}\n'.repeat(3), '{"done":true}'],
};

it('a stream that is cut anywhere, cleanly or not, has no receipt that says it was whole', async () => {
  let send;
  const gate = await openGate({ receipts: true }, (_, res) => send(res));
  const receipts = [];
  const client = clientWith((_, receipt) => void receipts.push(receipt));
  async function stream(type, text, ending) {
    send = (res) => res.writeHead(200, { 'content-type': type }).write(text, () => res[ending]());
    await client(gate.url + CHAT, { method: 'POST', body: '{}' })
      .then((reply) => reply.text())
      .catch(() => {});
  }
  const cut = fc.tuple(fc.constantFrom(...Object.keys(STREAMS)), fc.nat(), fc.constantFrom('end', 'destroy'));
  const property = fc.asyncProperty(cut, ([type, at, ending]) => {
    const text = STREAMS[type].join('');
    return stream(type, text.slice(0, at % (text.length + Number(ending === 'destroy'))), ending);
  });
  await fc.assert(property, seeded(40));
  expect(new Set(receipts.splice(0).map(({ complete }) => complete))).toEqual(new Set([false]));
  for (const [type, parts] of Object.entries(STREAMS)) await stream(type, parts.join(''), 'end');
  expect(receipts.map(({ complete }) => complete)).toEqual([true, true]);
});
