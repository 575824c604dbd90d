import { X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { certificateId } from '../../src/gate/core/certificate-id.ts';
import { writeCertificate } from '../../src/testing/x509.ts';
import * as der from '../../src/util/der.ts';
import { toPem } from '../../src/util/pem.ts';
import { createCa, validNow } from '../support/ca.js';
import { run, scratch } from '../support/cli.js';
import { eventually, openGate, tlsSocket } from '../support/gate.js';
import { describeWith } from '../support/needs.js';
import { PEBBLE } from '../support/services.js';
import { problem, startCa } from './acme-front.js';

const DAY = 864e5;
const later = () => [Date.now() + 30 * DAY, Date.now() + 31 * DAY];
const past = () => [Date.now() - 2 * DAY, Date.now() - DAY];

const gateOf = (ca, acme, settings) =>
  openGate({ domain: 'a.teegate.test', 'listen-port': ca.tlsPort, acme: { ...ca.acme, ...acme }, ...settings });
const errors = ({ logs }) => logs.filter(({ level }) => level === 'error').map(({ error }) => error);
const issuedCount = (ca) => ca.output().match(/Issued certificate serial/g)?.length;

/** Waits for a certificate, other than `old`, that a client of this CA accepts. */
async function served(ca, { port }, { old, servername = 'a.teegate.test' } = {}) {
  const options = { ca: await ca.root(), servername, rejectUnauthorized: true };
  let leaf;
  await eventually(async () => {
    const socket = await tlsSocket(port, options);
    leaf = new X509Certificate(socket.getPeerCertificate().raw);
    socket.destroy();
    return leaf.serialNumber !== old?.serialNumber;
  }).toBe(true);
  return leaf;
}

/** RFC 9773's id, from what OpenSSL reads in the certificate. */
async function idOf(leaf) {
  const { stdout } = await run('openssl', ['x509', '-noout', '-ext', 'authorityKeyIdentifier'], { input: `${leaf}` });
  const hex = [/(\w\w:){19}\w\w/.exec(stdout)[0].replaceAll(':', ''), leaf.serialNumber.replace(/^[89A-F]/, '00$&')];
  return hex.map((digits) => Buffer.from(digits, 'hex').toString('base64url')).join('.');
}

it("keeps the zero byte before a serial's high bit in a certificate's id, and has none without the issuer's key id", () => {
  const { issuer, publicKey, pem } = createCa();
  const authority = { oid: '2.5.29.35', value: der.sequence(der.element(0x80, Buffer.from('fbff', 'hex'))) };
  const fields = { subject: issuer.name, publicKey, ...validNow(), serial: 0x87654321n, extensions: [authority] };
  expect([certificateId(toPem(writeCertificate(fields, issuer))), certificateId(pem)]).toEqual([
    '-_8.AIdlQyE',
    undefined,
  ]);
});

describeWith(PEBBLE, 'an ACME order', () => {
  it.each([
    ['a 500 for the finalization', '/finalize-order/', (res) => problem(res, 500, 'serverInternal')],
    ['a reset of the finalization', '/finalize-order/', (res) => res.destroy()],
    ['a 429 for the download', '/certZ/', (res) => problem(res, 429, 'rateLimited')],
    ['a 503 for the challenge', '/chalZ/', (res) => problem(res, 503, 'serverInternal')],
  ])('is taken up again after %s, so that one certificate is issued', async (_, step, fail) => {
    const ca = await startCa();
    ca.spoil = (path, res) => {
      if (!path.startsWith(step)) return false;
      ca.spoil = undefined;
      fail(res);
      return true;
    };
    const gate = await gateOf(ca);
    await served(ca, gate);
    expect(errors(gate)).not.toEqual([]);
    // A challenge that is withdrawn while the CA is asking fails, and its order with it.
    if (step !== '/chalZ/') expect(ca.orders).toHaveLength(1);
    expect(issuedCount(ca)).toBe(1);
  });

  it.each([
    ['has forgotten', '/my-order/', 404],
    ['never finishes', '/certZ/', 500],
  ])('that the CA %s gives way to a new one', async (_, step, status) => {
    const ca = await startCa();
    ca.spoil = (path, res) => ca.orders.length === 1 && path.startsWith(step) && !problem(res, status, 'malformed');
    await served(ca, await gateOf(ca, { 'retry-delay': '1ms' }));
    expect(ca.orders).toHaveLength(2);
  });

  it('names its profile, and a profile that the CA lacks is an error that lists the others', async () => {
    const ca = await startCa({ profiles: { classic: '', shortlived: '' } });
    const settings = { 'cache-dir': scratch() };
    const first = await gateOf(ca, {}, settings);
    const old = await served(ca, first);
    await first.close();
    const mistaken = await gateOf(ca, { profile: 'short' }, settings);
    await eventually(() => errors(mistaken)[0]).toBe(
      'acme.profile: the CA has no profile "short"; it offers classic, shortlived',
    );
    await mistaken.close();
    await served(ca, await gateOf(ca, { profile: 'shortlived' }, settings), { old });
    expect(ca.orders.map(({ profile }) => profile)).toEqual([undefined, 'shortlived']);
  });

  it('leaves out a name that its wildcard covers, and no other', async () => {
    const ca = await startCa();
    const hook = join(scratch(), 'hook.mjs');
    writeFileSync(
      hook,
      `const [action, host, value] = process.argv.slice(2);
      await fetch('${ca.dnsUrl}/' + (action === 'present' ? 'set-txt' : 'clear-txt'), { method: 'POST', body: JSON.stringify({ host, value }) });`,
    );
    const kept = ['*.teegate.test', 'teegate.test', 'a.b.teegate.test'];
    const acme = { challenge: 'dns-01', 'dns-hook': [process.execPath, hook] };
    const gate = await gateOf(ca, acme, { domain: ['API.teegate.test', ...kept] });
    await served(ca, gate, { servername: 'api.teegate.test' });
    expect(ca.orders.map(({ identifiers }) => identifiers.map(({ value }) => value))).toEqual([kept]);
  });
});

describeWith([...PEBBLE, 'openssl'], 'renewal information', () => {
  it('is polled, and a window that moves to now brings an order that names the old certificate', async () => {
    const ca = await startCa({ window: later });
    const gate = await gateOf(ca);
    const old = await served(ca, gate);
    const id = await idOf(old);
    await eventually(() => ca.asked.slice(0, 3)).toEqual([id, id, id]);
    expect(ca.orders).toHaveLength(1);
    ca.window = () => (ca.asked.at(-1) === id ? past() : later());
    const fresh = await served(ca, gate, { old });
    await eventually(() => ca.asked.at(-1)).toBe(await idOf(fresh));
    expect(ca.orders.map(({ replaces }) => replaces)).toEqual([undefined, id]);
  });

  it('is asked about a cached certificate, which is renewed even if the CA refuses `replaces`', async () => {
    const ca = await startCa({ refuse: ({ replaces }) => replaces && 'alreadyReplaced' });
    const settings = { 'cache-dir': scratch() };
    const first = await gateOf(ca, {}, settings);
    const old = await served(ca, first);
    await first.close();
    const id = await idOf(old);
    ca.window = () => (ca.asked.at(-1) === id ? past() : later());
    const second = await gateOf(ca, {}, settings);
    await served(ca, second, { old });
    expect([errors(second), ca.orders.length]).toEqual([[], 2]);
  });

  it('cannot put renewal off beyond nine tenths of the lifetime', async () => {
    const ca = await startCa({ window: later }, { certificateValidityPeriod: 1001 });
    const gate = await gateOf(ca);
    const { validFrom, validTo } = await served(ca, gate);
    const [start, end] = [validFrom, validTo].map(Date.parse);
    await eventually(() => Date.parse(gate.logs.find((line) => line.renew_at)?.renew_at)).toBe(
      start + (end - start) * 0.9,
    );
  });

  it('that always says now is obeyed ever more slowly', async () => {
    const ca = await startCa({ window: past });
    const gate = await gateOf(ca, { 'retry-delay': '300ms' });
    const times = () => gate.logs.flatMap(({ renew_at }) => (renew_at ? [Date.parse(renew_at)] : []));
    await eventually(() => times().length).toBeGreaterThan(4);
    expect(times()[4] - times()[3]).toBeGreaterThanOrEqual(2400);
  });

  it('that makes no sense is reported, and the usual time holds', async () => {
    const ca = await startCa({ window: () => past().reverse() });
    const { logs } = await gateOf(ca);
    await eventually(() => ca.asked.length).toBeGreaterThan(2);
    expect(logs.find(({ msg }) => msg === 'cannot ask the CA when to renew').error).toContain('suggestedWindow');
    expect(ca.orders).toHaveLength(1);
  });
});
