/** A moment without a free file descriptor must leave no trace. Node, for one, never tries a failed import again. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { SEALED_PATH } from '../../src/sealed/protocol.ts';
import { scratch } from '../support/cli.js';
import { bearer, eventually, http2Session, send, spawnGate, tlsSocket } from '../support/gate.js';
import { describeWith } from '../support/needs.js';
import { listen } from '../support/servers.js';

/** Lets the gate open no file or socket while `work` runs. */
async function withoutDescriptors({ child: { pid } }, work) {
  const limit = (count) => execFileSync('prlimit', ['--pid', String(pid), `--nofile=${count}:`]);
  const [, usual] = /Max open files +(\d+)/.exec(readFileSync(`/proc/${pid}/limits`, 'utf8'));
  limit(0);
  await work();
  limit(usual);
}

async function connected(settings) {
  const gate = await spawnGate(settings);
  const session = http2Session(gate.port);
  await send(gate.port, '/.well-known/hpke-keys', { session });
  return { ...gate, session };
}

describeWith(['prlimit', 'openssl'], 'after a moment without a free descriptor', () => {
  it.each([
    ['an encrypted body', '/', { 'ehbp-encapsulated-key': '01'.repeat(32) }, 422],
    ['a sealed request', SEALED_PATH, { 'content-type': 'message/ohttp-chunked-req' }, 400],
  ])('%s is still opened', async (_, path, headers, status) => {
    const { port, session, ...gate } = await connected({});
    const body = Buffer.concat([Buffer.from([0, 0, 0, 64]), Buffer.alloc(64)]);
    await withoutDescriptors(gate, () => send(port, path, { session, headers, body }));
    expect((await send(port, path, { session, headers, body })).status).toBe(status);
  });

  it('a key server is asked', async () => {
    const url = `http://127.0.0.1:${await listen(createServer((_, res) => res.end()))}`;
    const { port, session, ...gate } = await connected({ 'key-server': { url } });
    await withoutDescriptors(gate, () => send(port, '/', { session, headers: bearer() }));
    await eventually(async () => (await send(port, '/', { session, headers: bearer() })).status).toBe(200);
  });

  it('a certificate that was renewed in it is served', async () => {
    const folder = scratch();
    const tls = { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem'), 'require-web-pki': false };
    const renew = (name) => {
      const made = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-subj', `/CN=${name}`];
      execFileSync('openssl', ['req', '-x509', ...made, '-keyout', tls.key, '-out', tls.cert], { stdio: 'ignore' });
    };
    renew('old');
    const gate = await connected({ tls });
    await withoutDescriptors(gate, () => {
      renew('new');
      return eventually(gate.output).toContain('EMFILE');
    });
    await eventually(async () => (await tlsSocket(gate.port)).getPeerCertificate().subject.CN).toBe('new');
  });
});
