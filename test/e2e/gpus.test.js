/** Gates with GPUs: simulated ones, and ones behind the stand-in libraries with NVIDIA's services on loopback. */
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { verifyServer } from '../../src/client/index.ts';
import { configFrom } from '../../src/config/resolve.ts';
import { omitRepeats, restoreRepeats } from '../../src/gate/lifecycle/workers/gpu-evidence.ts';
import { simulateGpus, startOcsp, startRim } from '../../src/testing.ts';
import { verify } from '../../src/verify/index.ts';
import { createCa } from '../support/ca.js';
import { run, scratch, teegate } from '../support/cli.js';
import { echo, eventually, openGate, PROTOCOLS, readiness, scrape, send, spawnGate } from '../support/gate.js';
import { CRASH, standInDriver } from '../support/machine/nvidia.js';
import { standInMachine } from '../support/machine.js';
import { describeWith, ROOT } from '../support/needs.js';
import { freePort } from '../support/servers.js';
import { saveIdentity } from '../support/services.js';
import { openWebSocket } from '../support/websocket.js';

const PATH = '/.well-known/teegate-attestation';
const KEY = 'nvapi-hunter2';
const SIMULATED = { allowSimulated: true };

describe('a gate with simulated GPUs', () => {
  it.each(PROTOCOLS)('binds them into every kind of document, over %s', async (protocol) => {
    const { port } = await openGate({ attestation: { gpus: 2, 'api-v1': true } });
    for (const path of [PATH, `${PATH}?nonce=01`, `${PATH}?nonce=01&gpus=00`, '/api/v1/attestation?nonce=01']) {
      const { data, gpus } = await verify((await send(port, path, { protocol })).bytes, SIMULATED);
      expect(gpus).toHaveLength(2);
      expect(data.gpus).toMatchObject({ count: 2, switches: 0, mode: 'nvlink' });
    }
    const [whole, head] = [await send(port, PATH, { protocol }), await send(port, PATH, { protocol, method: 'HEAD' })];
    expect([head.text, Number(head.headers['content-length'])]).toEqual(['', whole.bytes.length]);
    const { gpu_evidence, ...rest } = whole.json;
    expect((await send(port, `${PATH}?gpus=${rest.data.gpus.digest}`, { protocol })).json).toEqual(rest);
  });

  it.each([1, 2])(
    'sends the evidence that each document names while it collects anew, with %i workers',
    async (workers) => {
      const attestation = { gpus: 1, 'gpu-refresh-interval': '200ms', 'rate-limit': 0 };
      const { port } = await spawnGate({ workers, attestation });
      const digests = new Set();
      async function ask(query) {
        while (digests.size < 4) {
          const { data, gpus } = await verify((await send(port, PATH + query)).bytes, SIMULATED);
          expect(gpus).toHaveLength(1);
          digests.add(data.gpus.digest);
        }
      }
      await Promise.all(['', '', '?nonce=01', '?nonce=02'].map(ask));
    },
  );

  it('sends a worker each collection once', () => {
    const [first, second] = [Buffer.from('first'), Buffer.from('second')];
    const replies = [first, first, undefined, first, second, second].map((gpus) => ({ parts: [], gpus }));
    const sent = replies.map(omitRepeats());
    expect(sent.map(({ gpus }) => gpus?.length)).toEqual([5, 0, undefined, 0, 6, 0]);
    expect(sent.map(restoreRepeats())).toEqual(replies);
  });
});

it.each([
  [{ attestation: { gpus: 17 } }, 'attestation.gpus: expected'],
  [{ attestation: { gpus: 1 }, collateral: { enabled: false } }, 'set collateral.enabled'],
  [{ collateral: { 'nvidia-key': `Bearer ${KEY}` } }, /without spaces$/],
])('the settings %j are refused', async (settings, message) => {
  await expect(configFrom({ 'upstream-port': 8000, ...settings })).rejects.toThrow(message);
});

const H100 = { vendor: '0x10de', class: '0x030200' };
const PCI = 'sys/bus/pci/devices';

/** Puts a device on the PCI bus under `root`, all at once as the kernel does. Returns its folder. */
function plugIn(root, slot, attributes = H100) {
  const [folder, link] = [scratch(), join(root, PCI, `0000:0${slot}:00.0`)];
  for (const [name, value] of Object.entries(attributes)) writeFileSync(join(folder, name), `${value}\n`);
  mkdirSync(join(root, PCI), { recursive: true });
  symlinkSync(folder, link);
  return link;
}

describe('a gate with no GPU driver and no word on GPUs', () => {
  async function machine() {
    const { root, collateral } = (await standInMachine('dstack')).options;
    const start = (attestation, settings, upstream = echo) =>
      spawnGate(
        {
          attestation: { 'device-root': root, ...attestation },
          collateral: { 'pcs-url': collateral.pcsUrl },
          ...settings,
        },
        upstream,
        { args: [] },
      );
    return { root, start };
  }
  const statusOf = async ({ port }) => (await send(port, '/')).status;

  it('does not start beside a GPU, and names the setting that lets it', async () => {
    const { root, start } = await machine();
    plugIn(root, 1);
    await expect(start()).rejects.toThrow(/exited with 1:.*cannot load.*attestation\.gpus to 0/s);
    await expect(start({}, { collateral: { enabled: false } })).rejects.toThrow(
      /collateral\.enabled.*attestation\.gpus to 0/,
    );
    const gate = await start({ gpus: 0 });
    expect([await statusOf(gate), (await send(gate.port, PATH)).json.data.gpus]).toEqual([200, undefined]);
  });

  it('does not start beside a device node of a GPU where there is no PCI bus', async () => {
    const { root, start } = await machine();
    mkdirSync(join(root, 'dev'), { recursive: true });
    writeFileSync(join(root, 'dev/nvidia0'), '');
    await expect(start()).rejects.toThrow('cannot attest the GPUs');
  });

  it('does not start if it cannot tell what a device is', async () => {
    const { root, start } = await machine();
    plugIn(root, 1, { vendor: H100.vendor });
    await expect(start()).rejects.toThrow(/exited with 1:.*cannot tell whether.*attestation\.gpus/s);
  });

  it('is not put off by other devices, nor by a GPU if it has no upstream', async () => {
    const { root, start } = await machine();
    plugIn(root, 1, { vendor: '0x1234', class: '0x030000' });
    plugIn(root, 2, { vendor: H100.vendor, class: '0x068000' });
    expect(await statusOf(await start())).toBe(200);
    plugIn(root, 3);
    const { port } = await start({}, { 'behind-envoy': true, mtls: saveIdentity(createCa().issue('a')) }, null);
    expect((await fetch(`http://127.0.0.1:${port}/`)).status).toBe(404);
  });

  it('stops serving while a GPU is plugged in, and closes its WebSockets', async () => {
    const { root, start } = await machine();
    const gate = await start({ 'gpu-refresh-interval': '200ms' });
    const socket = await openWebSocket(gate);
    const device = plugIn(root, 1);
    await eventually(() => statusOf(gate)).toBe(503);
    await eventually(() => socket.readyState).toBe(socket.CLOSED);
    rmSync(device);
    await eventually(() => statusOf(gate)).toBe(200);
  });

  it('has a simulated GPU for each under device-root, if it is simulated', async () => {
    const root = scratch();
    for (const slot of [1, 2]) plugIn(root, slot);
    const { port } = await openGate({ attestation: { 'device-root': root } });
    expect((await send(port, PATH)).json.data.gpus?.count).toBe(2);
  });
});

/** `boards[0]` is what the devices and NVIDIA's services answer with. */
async function machineWith(options, driverSettings) {
  const boards = [await simulateGpus(options)];
  const { root, collateral } = (await standInMachine('dstack')).options;
  const [rim, ocsp] = await Promise.all([startRim, startOcsp].map((start) => start(boards, { serviceKey: KEY })));
  onTestFinished(() => Promise.all([rim.close(), ocsp.close()]));
  const [{ mode, devices }] = boards;
  const count = devices.filter(({ kind }) => kind === 'gpu').length;
  const driver = await standInDriver(root, {
    ...{ mode, count, switches: devices.length - count, devices: (nonce) => boards[0].evidence(nonce) },
    ...driverSettings,
  });

  for (let slot = 0; slot < count; slot++) plugIn(root, slot);

  async function start(attestation, settings) {
    const metrics = await freePort();
    const gate = await spawnGate(
      {
        'metrics-port': metrics,
        attestation: { 'device-root': root, ...attestation },
        collateral: { 'pcs-url': collateral.pcsUrl, 'rim-url': rim.url, 'ocsp-url': ocsp.url, 'nvidia-key': KEY },
        ...settings,
      },
      echo,
      { args: [] },
    );
    const condition = async () => [
      await readiness(metrics),
      (await scrape(metrics)).teegate_gpus_up,
      (await send(gate.port, '/')).status,
      (await send(gate.port, PATH)).status,
    ];
    return { ...gate, metrics, condition };
  }

  function doctor() {
    const services = [
      '--pcs-url',
      collateral.pcsUrl,
      '--rim-url',
      rim.url,
      '--ocsp-url',
      ocsp.url,
      '--nvidia-key',
      KEY,
    ];
    return teegate(['doctor', '--root', root, '--gpus', String(count), '--cache-dir', scratch(), ...services]);
  }
  return { boards, driver, rim, ocsp, start, doctor };
}

const SERVING = ['ready', 1, 200, 200];
const HALTED = ['not ready: the GPUs are not verified', 0, 503, 503];
const OFTEN = { 'gpu-refresh-interval': '200ms' };
const REVOKED = { devices: { 0: { certificates: { rom: { revoked: true } } } } };

describeWith(['cc'], 'a gate with GPUs behind the libraries', () => {
  it('verifies a board, sets it ready last, and asks nothing of it or of NVIDIA for a client', async () => {
    const { driver, start, rim, ocsp } = await machineWith({ mode: 'ppcie' });
    const gate = await start();
    expect([driver.calls.at(-1), driver.asked('report').length, driver.asked('switchReport').length]).toEqual([
      'setReady 1',
      8,
      4,
    ]);
    const asked = () => [driver.calls.length, rim.requests.length, ocsp.requests.length];
    const before = asked();
    const result = await verifyServer(gate.url, { ...SIMULATED, offline: true });
    expect(result.gpus).toHaveLength(8);
    expect(result.checks).toContainEqual(expect.objectContaining({ name: 'gpu-topology', status: 'passed' }));
    expect(await gate.condition()).toEqual(SERVING);
    expect(await scrape(gate.metrics)).toMatchObject({
      teegate_gpus: 8,
      teegate_gpu_evidence_age_seconds: expect.any(Number),
    });
    expect(asked()).toEqual(before);

    gate.child.kill();
    expect([await gate.exited, driver.asked('setReady')]).toEqual([0, ['setReady 1']]);
    expect(gate.output() + (await teegate(['check', '-c', gate.file, '--json'])).stdout).not.toContain(KEY);
  });

  it('attests more GPUs than it was asked for, and warns if they were ready already', async () => {
    const { start, driver } = await machineWith({ mode: 'nvlink', count: 2 }, { ready: 1 });
    const gate = await start({ gpus: 1 });
    expect((await send(gate.port, PATH)).json.data.gpus.count).toBe(2);
    expect([gate.output(), driver.asked('setReady')]).toEqual([expect.stringContaining('ready before teegate'), []]);
  });

  it('does not start with fewer GPUs than it was asked for, or beside one that the driver leaves out', async () => {
    const { start } = await machineWith({ mode: 'nvlink', count: 2 }, { count: 1 });
    await expect(start({ gpus: 3 })).rejects.toThrow('expected 3 or more GPUs, found 1');
    await expect(start({ gpus: 1 })).rejects.toThrow('expected 2 or more GPUs, found 1');
  });

  it.each([
    ['devtools mode', {}, { devtools: true }, 'devtools mode'],
    ['GPUs that are not confidential', {}, { confidential: false }, 'not in confidential mode'],
    ['too few GPUs', { mode: 'nvlink', count: 2 }, { count: 1 }, 'expected 2 or more GPUs, found 1'],
    ['a revoked GPU', REVOKED, {}, 'revoked'],
    ['other firmware', { devices: { 0: { measurements: { 9: Buffer.alloc(48) } } } }, {}, 'index 9'],
    ['a board without its switches', { mode: 'ppcie' }, { switches: 0 }, 'switches are not attested'],
    ['a board that lacks a switch', { mode: 'ppcie' }, { switches: 3 }, 'switches'],
    ['another mode than the reports have', { mode: 'nvlink' }, { mode: 'single' }, 'a report has nvlink'],
    ['no right to set the ready state', {}, { faults: { setReady: 4 } }, 'CAP_SYS_ADMIN'],
  ])('does not start with %s', async (_, board, settings, message) => {
    const { start, driver } = await machineWith(board, settings);
    await expect(start()).rejects.toThrow(new RegExp(`exited with 1:.*cannot attest the GPUs: .*${message}`, 's'));
    expect(driver.ready).toBe(0);
  });

  it('does not start with a replayed report, or without a RIM', async () => {
    const { start, driver, boards, rim } = await machineWith();
    rim.intercept = () => ({ status: 404 });
    await expect(start()).rejects.toThrow(/exited with 3:.*NV_GPU_DRIVER_GH100/s);
    rim.intercept = undefined;
    driver.devices = () => boards[0].evidence('01');
    await expect(start()).rejects.toThrow('not for the nonce');
    expect(driver.ready).toBe(0);
  });

  it.each([1, 2])(
    'stops while a GPU is revoked and then resumes, leaving it ready, with %i workers',
    async (workers) => {
      const { start, driver, boards } = await machineWith();
      const gate = await start(OFTEN, { workers });
      const [good] = boards;
      boards[0] = good.with(REVOKED);
      await eventually(gate.condition).toEqual(HALTED);
      await expect(verifyServer(gate.url, { ...SIMULATED, offline: true })).rejects.toThrow('answered 503');
      await eventually(gate.output).toMatch(/revoked.*the GPUs failed/);
      boards[0] = good;
      await eventually(gate.condition).toEqual(SERVING);
      expect(driver.asked('setReady')).toEqual(['setReady 1']);
    },
  );

  it('renews before the answers lapse, and rides out an outage at NVIDIA with no new report', async () => {
    const { start, driver, boards, ocsp } = await machineWith();
    const [good] = boards;
    const brief = () => good.with({ ocsp: { rom: { nextUpdate: new Date(Date.now() + 10_000) } } });
    boards[0] = { ...good, answer: (request) => brief().answer(request) };
    const gate = await start();
    ocsp.intercept = () => ({ status: 403 });
    await eventually(gate.condition).toEqual(HALTED);
    const reports = driver.asked('report');
    [boards[0], ocsp.intercept] = [good, undefined];
    await eventually(gate.condition).toEqual(SERVING);
    expect(driver.asked('report')).toEqual(reports);
  });

  it.each([
    ['a report call fails', { report: 15 }, 'reset the GPUs'],
    ['the library crashes', { report: CRASH }, 'has ended'],
  ])('stays up, stopped, when %s', async (_, faults, message) => {
    const { start, driver } = await machineWith();
    const gate = await start(OFTEN);
    driver.faults = faults;
    await eventually(gate.condition).toEqual(HALTED);
    await eventually(gate.output).toContain(message);
  });

  it('stops when the driver has withdrawn the ready state', async () => {
    const { start, driver } = await machineWith();
    const gate = await start(OFTEN);
    Object.assign(driver, { ready: 0, faults: { setReady: 2 } });
    await eventually(gate.condition).toEqual(HALTED);
  });

  it('stops while a call hangs, and can still be shut down', async () => {
    const { start, driver } = await machineWith();
    const gate = await start({ ...OFTEN, timeout: '5s' });
    driver.faults.report = new Promise(() => {});
    await eventually(gate.condition).toEqual(HALTED);
    gate.child.kill();
    expect(await gate.exited).toBe(0);
  });

  it('teegate doctor verifies them, says what to fix, and leaves the ready state alone', async () => {
    const { doctor, driver, ocsp } = await machineWith();
    expect(await doctor()).toMatchObject({ status: 0, stdout: expect.stringMatching(/ok +gpu-rim.*HEALTHY/s) });
    ocsp.intercept = () => ({ status: 403 });
    expect(await doctor()).toMatchObject({ status: 3, stdout: expect.stringMatching(/To fix: .*--ocsp-url/) });
    driver.devtools = true;
    expect(await doctor()).toMatchObject({ status: 1, stdout: expect.stringMatching(/To fix: .*not devtools/) });
    expect(driver.asked('setReady')).toEqual([]);
  });
});

describeWith(['systemd-analyze'], 'the drop-in for GPUs', () => {
  it("adds to the unit's devices and capabilities", async () => {
    const unit = join(scratch(), 'teegate.service');
    cpSync(join(ROOT, 'systemd/teegate.service'), unit);
    cpSync(join(ROOT, 'systemd/gpu.conf'), `${unit}.d/gpu.conf`);
    const { stdout } = await run('systemd-analyze', ['verify', unit], { env: { SYSTEMD_LOG_LEVEL: 'debug' } });
    for (const line of [
      'CapabilityBoundingSet: cap_net_bind_service cap_sys_admin',
      'DeviceAllow: char-nvidia* rw',
      'DeviceAllow: /dev/sev-guest rw',
    ])
      expect(stdout).toContain(line);
  });
});
