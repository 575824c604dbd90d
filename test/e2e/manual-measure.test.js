/** The blocks of the page on computing pins. */

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { serializeSigner } from '../../src/access/signer.ts';
import { attestedFetch } from '../../src/client/index.ts';
import { measureTdx } from '../../src/measure/index.ts';
import { simulateGpus, simulateTdx, startOcsp, startRim } from '../../src/testing.ts';
import { eif, firmware, KERNEL, uki } from '../measure/files.js';
import { scratch, teegate } from '../support/cli.js';
import { entriesOf, sha } from '../support/evidence.js';
import { bearer, eventually, send, signer, spawnServer, startUpstream } from '../support/gate.js';
import { CHAT, HELLO, startModel } from '../support/inference.js';
import { standInDriver } from '../support/machine/nvidia.js';
import { standInMachine } from '../support/machine.js';
import { inline, manualPart, read } from '../support/manual.js';
import { openTerminal } from '../support/terminal.js';

const { runs } = manualPart('measure');
const page = 'docs/measure.md';
const files = { 'OVMF.fd': firmware(), 'gate.efi': uki(), 'gate.eif': eif(), vmlinuz: KERNEL, 'initrd.img': 'init' };
const flags = { measure: [], verify: ['--offline', '--allow-simulated'] };

runs(
  'a written policy accepts a machine that booted the image',
  { page, texts: ['measure tdx --ovmf OVMF.fd'] },
  async (block) => {
    const { launch_digest, rt_mr1, rt_mr2 } = measureTdx({ ovmf: firmware(), uki: uki() });
    const evidence = entriesOf(await simulateTdx({ body: { mr_td: launch_digest, rt_mr1, rt_mr2 } }));
    const terminal = openTerminal({
      flags,
      files: { ...files, evidence },
      swap: { 'https://api.example.com': 'evidence' },
    });
    expect(await terminal.run(block)).toMatch(/^launch_digest +\w{96}\n.*The firmware and kernel are pinned/s);
  },
);

runs(
  'each other platform is measured',
  { page, texts: ['measure snp', 'measure uki', 'import'] },
  async (snp, tpm, library) => {
    const terminal = openTerminal({ flags, files });
    expect(await terminal.run(snp)).toMatch(/^launch_digest +\w{96}\n$/);
    expect(await terminal.run(inline(page, 'teegate measure eif gate.eif'))).toMatch(/^(pcrs\.\d +\w{96}\n){3}$/);
    await terminal.run(tpm);
    expect(terminal.read('policy.yaml')).toContain('must-cover: workload');
    expect(await terminal.run(library)).toBe(`${JSON.parse(terminal.read('endorsement.json')).nitrotpm.PCR11}\n`);
  },
);

/** Starts a config on a dstack machine with one GPU, which has booted to these registers and run this app. */
async function startOnDstack(file, { launch_digest, rt_mr1, rt_mr2 }, app) {
  // The simulator's log would not add up to this boot's RTMRs, so it holds the app's event alone.
  const runtimeEvents = [{ event: 'compose-hash', payload: sha(256, app).toString('hex') }];
  const cpu = { body: { mr_td: launch_digest, rt_mr1, rt_mr2 }, bootEvents: [], runtimeEvents };
  const { root, collateral } = (await standInMachine('dstack', { cpu })).options;
  const board = await simulateGpus({ mode: 'single' });
  const [rim, ocsp] = await Promise.all([startRim([board]), startOcsp([board])]);
  onTestFinished(() => Promise.all([rim.close(), ocsp.close()]));
  await standInDriver(root, { ready: 1, devices: (nonce) => board.evidence(nonce) });
  const env = {
    TEEGATE_LISTEN_HOST: '127.0.0.1',
    TEEGATE_LISTEN_PORT: '0',
    TEEGATE_ATTESTATION_DEVICE_ROOT: root,
    TEEGATE_COLLATERAL_PCS_URL: collateral.pcsUrl,
    TEEGATE_COLLATERAL_RIM_URL: rim.url,
    TEEGATE_COLLATERAL_OCSP_URL: ocsp.url,
  };
  return spawnServer(['-c', file], { env });
}

runs(
  "the dstack example serves a client with the steps' policy, and another app gets no prompt",
  { page, texts: ['app-compose.json'], needs: ['jq', 'cc'] },
  async (block) => {
    const [example, folder, model] = [read('examples/dstack.yaml'), scratch(), await startModel()];
    const [socket, file] = [join(folder, 'vllm.sock'), join(folder, 'config.yaml')];
    const listener = createServer((connection) => model.server.emit('connection', connection)).listen(socket);
    onTestFinished(() => listener.close());
    await once(listener, 'listening');

    const { services, configs } = parse(example);
    const { upstream, 'api-signer-public-key': sampleKey } = parse(configs.teegate.content);
    expect(services.vllm.command[0]).toContain(`--uds ${upstream.socket}`);
    expect([services.vllm.network_mode, services.vllm.volumes]).toEqual([
      'none',
      [`sockets:${dirname(upstream.socket)}`],
    ]);
    expect(services.teegate.volumes).toContain(services.vllm.volumes[0]);
    writeFileSync(file, configs.teegate.content);
    expect(await teegate(['check', '-c', file])).toMatchObject({ status: 0, stderr: '' });

    const append = 'console=ttyS0 dstack.rootfs_hash=00';
    const stock = firmware({ patchRevision: null });
    const os = { 'os/ovmf.fd': stock, 'os/bzImage': KERNEL, 'os/initramfs.cpio.gz': 'init' };
    const terminal = openTerminal({
      flags,
      files: { ...os, 'os/metadata.json': JSON.stringify({ cmdline: append }), 'dstack.yaml': example },
    });
    expect(await terminal.attempt(block)).toMatchObject({ status: 2, stderr: expect.stringContaining('its digest') });
    const filled = example.replaceAll('DIGEST', '0a'.repeat(32)).replace(sampleKey, signer.publicKey);
    terminal.write('dstack.yaml', filled);
    await terminal.run(block);

    const app = terminal.read('app-compose.json');
    const deployed = parse(JSON.parse(app).docker_compose_file);
    writeFileSync(file, deployed.configs.teegate.content.replace(upstream.socket, socket));
    const boot = measureTdx({ ovmf: stock, kernel: KERNEL, initrd: Buffer.from('init'), append });
    const results = [];
    const fetch = attestedFetch({
      policy: parse(terminal.read('policy.yaml')),
      allowSimulated: true,
      offline: true,
      onVerified: (result) => void results.push(result),
    });
    const chat = ({ url }, headers = bearer()) =>
      fetch(url + CHAT, { method: 'POST', headers, body: JSON.stringify({ model: 'tiny', messages: HELLO }) });

    const other = await startOnDstack(file, boot, app.replace('network_mode: none', 'network_mode: host'));
    await expect(chat(other)).rejects.toThrow('compose-hash');
    const gate = await startOnDstack(file, boot, app);
    expect((await chat(gate, {})).status).toBe(401);
    expect(model.bodies).toEqual([]);
    expect(await (await chat(gate)).json()).toMatchObject({ choices: [{ message: { content: 'abc' } }] });
    expect(results[0]).toMatchObject({ covers: ['firmware', 'kernel', 'workload'], gpus: [{ mode: 'single' }] });

    const tokens = [];
    const billing = await startUpstream((req, res) => res.end(void tokens.push(req.headers.authorization)));
    const billed = filled
      .replace(/^( {6})# (?=usage:|secrets:| )/gm, '$1')
      .replace('https://billing.example.com', `http://127.0.0.1:${billing.port}`)
      .replace(sampleKey, signer.publicKey);
    terminal.write('dstack.yaml', billed);
    await terminal.run(block);
    const config = parse(billed).configs.teegate.content.replace(upstream.socket, socket);
    writeFileSync(file, `${config}state-dir: ${folder}\n`);
    const locked = await startOnDstack(file, boot, terminal.read('app-compose.json'));
    const inputs = {
      policy: terminal.read('policy.yaml'),
      signer: serializeSigner(signer),
      secrets: 'billing: hunter2',
    };
    for (const [name, text] of Object.entries(inputs)) writeFileSync(join(folder, name), text);
    const given = Object.keys(inputs).flatMap((name) => [`--${name}`, join(folder, name)]);
    const unlocked = await teegate(['unlock', locked.url, ...given, '--allow-simulated', '--offline']);
    expect(unlocked).toMatchObject({ status: 0, stderr: '' });
    await send(locked.port, CHAT, { headers: bearer(), body: JSON.stringify({ model: 'tiny', messages: HELLO }) });
    await eventually(() => tokens).toEqual(['hunter2']);
  },
);
