import { X509Certificate } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { simulateGpus, simulateNitro } from '../../src/testing.ts';
import { GPU_VERDICTS } from '../../src/verify/binding/gpus.ts';
import { inspect, parsePolicy, verify } from '../../src/verify/index.ts';
import { DEVICE_ROOT, RIM_ROOT } from '../../src/verify/nvidia/anchors.ts';
import { parseCertificate } from '../../src/verify/x509/certificate.ts';
import {
  documentOf,
  expectOnly,
  FUTURE,
  fixture,
  json,
  namesOf,
  PAST,
  refusal,
  sha,
  strangerKey,
} from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

const NONCE = sha(256, 'nonce');
const OTHER = sha(384, 'other');
const HOUR = 3_600_000;
const [one, cpu] = await Promise.all([simulateGpus(), simulateNitro()]);
const [two, board, blackwell] = [{ count: 2 }, { mode: 'ppcie' }, { mode: 'nvlink' }].map(one.with);
const stranger = strangerKey('P-384');

const check = (gpus, options, list = gpus.evidence(NONCE)) =>
  verify(json(list), { certs: gpus.collateral, allowSimulated: true, ...options });
const device = (changes) => ({ devices: { 0: changes } });
const answersOf = ({ collateral }) => collateral.filter(([first]) => first === 0x30);
const withRims = (...rims) => ({ certs: [...rims.map((xml) => Buffer.from(xml)), ...answersOf(one)] });
const [DRIVER, VBIOS] = Object.values(one.rims);

describe('a list of devices', () => {
  it.each([
    ['a Hopper GPU', one, { family: 'hopper', model: 'GH100', mode: 'single', vbios_version: '96.00.9F.00.01' }],
    ['a Blackwell GPU', blackwell, { family: 'blackwell', model: 'GB100', mode: 'nvlink' }],
    ['the newer layout', one.with({ newLayout: true }), { driver_version: '580.95.05' }],
    ['an older driver', one.with(device({ fields: { 20: null, 34: null, 36: null, 999: 'new' } })), { mode: 'single' }],
  ])('passes for %s with nothing skipped', async (_, gpus, claims) => {
    const result = await check(gpus, { reportData: NONCE });
    expect(result).toMatchObject({ platform: 'nvidia-gpu', simulated: true, covers: [], gpus: [claims] });
    expect(namesOf(result, 'skipped')).toEqual([]);
  });

  it('is refused as simulated unless that is allowed, and as untrusted without its roots', async () => {
    await expectOnly(check(one, { allowSimulated: false }), 'gpu-signature', 'simulated');
    const unmarked = one.with({ marked: false });
    await expectOnly(check(unmarked), 'gpu-signature', 'untrusted-root');
    await expectOnly(check(unmarked, { trustRoots: [unmarked.roots[0]] }), 'gpu-rim', 'untrusted-root');
    expect(await check(unmarked, { trustRoots: unmarked.roots })).toMatchObject({ simulated: false });
  });

  const leaf = (changes) => ({ certificates: { leaf: changes } });
  const responder = (changes) => ({ ocsp: { rom: { responder: changes } } });
  it.each([
    ['a report signed by another key', device({ signedBy: stranger }), 'gpu-signature', 'bad-signature'],
    ['a forged leaf', leaf({ signedBy: stranger }), 'gpu-signature', 'bad-signature'],
    ['a later family', leaf({ subject: { commonName: 'GR100 A01 GSP FMC LF' } }), 'gpu-signature', 'unsupported'],
    ['Blackwell’s FSP', leaf({ subject: { commonName: 'GB100 A01 FSP FMC LF' } }), 'gpu-signature', 'unsupported'],
    [
      'a switch that poses as a GPU',
      leaf({ subject: { commonName: 'LS_10 A01 FSP FMC LF' } }),
      'gpu-signature',
      'malformed',
    ],
    ['a path for a version', device({ fields: { 3: '../ids' } }), 'gpu-signature', 'malformed'],
    ['an unknown mode', device({ fields: { 36: 3 } }), 'gpu-signature', 'unsupported'],
    ['a later layout', device({ fields: { 34: 3 } }), [], 'unsupported'],
    ['an expired certificate', leaf({ notAfter: PAST }), 'gpu-dates', 'expired'],
    ['another FWID', device({ fields: { 20: OTHER } }), 'gpu-firmware-id', 'binding-mismatch'],
    [
      'another FWID on Blackwell',
      { mode: 'nvlink', ...device({ fields: { 20: OTHER } }) },
      'gpu-firmware-id',
      'binding-mismatch',
    ],
    ['a debug flag', { family: 'blackwell', debug: true }, 'gpu-debug', 'debug-enabled'],
    ['modes that differ', { count: 2, ...device({ fields: { 36: 2 } }) }, 'gpu-topology', 'policy-violation'],
    ...['rom', 'provisioner', 'identity'].map((role) => [
      `a revoked ${role}`,
      { certificates: { [role]: { revoked: true } } },
      'gpu-revocation',
      'revoked',
    ]),
    ...['rimSigner', 'rimCa'].map((role) => [
      `${role} on hold`,
      { ocsp: { [role]: { status: 'hold' } } },
      'gpu-rim',
      'revoked',
    ]),
    ['an answer of unknown', { ocsp: { rom: { status: 'unknown' } } }, 'gpu-revocation', 'collateral-unavailable'],
    ['a stale answer', { ocsp: { rom: { nextUpdate: PAST } } }, 'gpu-revocation', 'expired'],
    ['an answer from the future', { ocsp: { rom: { thisUpdate: FUTURE } } }, 'gpu-revocation', 'expired'],
    ['a day-old answer without an end', { ocsp: { rom: { nextUpdate: null } } }, 'gpu-revocation', 'expired'],
    ['a forged answer', { ocsp: { rom: { signedBy: stranger } } }, 'gpu-revocation', 'bad-signature'],
    ['a responder of another issuer', responder({ signedBy: stranger }), 'gpu-revocation', 'bad-signature'],
    [
      'a responder without that usage',
      responder({ extensions: { '2.5.29.37': null } }),
      'gpu-revocation',
      'bad-signature',
    ],
    ['an expired responder', responder({ notAfter: PAST }), 'gpu-revocation', 'expired'],
    ['a forged RIM', { rims: { vbios: { signedBy: stranger } } }, 'gpu-rim', 'bad-signature'],
    ['an expired RIM signer', { certificates: { rimSigner: { notAfter: PAST } } }, 'gpu-rim', 'expired'],
    [
      'a RIM signed by a responder',
      { certificates: { rimSigner: { extensions: { '2.5.29.37': Buffer.from('300a06082b06010505070309', 'hex') } } } },
      'gpu-rim',
      'untrusted-root',
    ],
    ['a RIM of another product', { rims: { driver: { product: 'GB100' } } }, 'gpu-rim', 'collateral-unavailable'],
    ['a missing block', device({ measurements: { 21: null } }), 'gpu-rim', 'tcb-rejected'],
    ['another decoder', device({ measurements: { 35: OTHER } }), 'gpu-rim', 'tcb-rejected'],
    [
      'an index in both RIMs',
      {
        ...device({ measurements: { 0: OTHER } }),
        rims: { driver: { measurements: { 0: [OTHER] } }, vbios: { measurements: { 0: [OTHER] } } },
      },
      'gpu-rim',
      'tcb-rejected',
    ],
    ['a resource without values', { rims: { vbios: { measurements: { 0: [] } } } }, 'gpu-rim', 'unsupported'],
    [
      'a low security version',
      { newLayout: true, ...device({ fields: { 37: 4 } }), rims: { vbios: { minSvn: { 37: 5 } } } },
      'gpu-rim',
      'tcb-rejected',
    ],
    [
      'a security version without its type',
      { ...device({ fields: { 37: 5 } }), rims: { vbios: { minSvn: { 37: 5 } } } },
      'gpu-rim',
      'tcb-rejected',
    ],
  ])('is refused for %s', (_, changes, checks, code) => expectOnly(check(one.with(changes)), checks, code));

  it.each([
    ['an inactive index that differs', device({ measurements: { 60: OTHER } })],
    ['a decoder that is off', device({ measurements: { 35: OTHER }, fields: { 11: Buffer.of(0x55) } })],
    [
      'a second alternative',
      { ...device({ measurements: { 9: OTHER } }), rims: { vbios: { measurements: { 9: ['00', OTHER] } } } },
    ],
    [
      'a security version that is met',
      { newLayout: true, ...device({ fields: { 37: 5 } }), rims: { vbios: { minSvn: { 37: 5 } } } },
    ],
    ['a new answer without an end', { ocsp: { rom: { thisUpdate: new Date(), nextUpdate: null } } }],
  ])('passes with %s', async (_, changes) => expect((await check(one.with(changes))).verified).toBe(true));

  it('names the devices, the RIM and the indexes', async () => {
    const changed = two.with({ devices: { 1: { measurements: { 9: OTHER, 11: OTHER } } } });
    await expectOnly(
      check(changed),
      'gpu-rim',
      'tcb-rejected',
      /^device 2: .*NV_GPU_VBIOS_1010_0200_882_96009F0001.* 9, 11$/,
    );
    const missing = check(two, { certs: [Buffer.from(VBIOS), ...answersOf(two)] });
    await expectOnly(
      missing,
      'gpu-rim',
      'collateral-unavailable',
      /^device 1, 2: no RIM NV_GPU_DRIVER_GH100_580.95.05/,
    );
  });

  it('lets neither a good answer nor a missing one hide a revocation', async () => {
    const revoked = one.with({ certificates: { identity: { revoked: true } } });
    await expectOnly(check(one, { certs: [...one.collateral, ...revoked.collateral] }), 'gpu-revocation', 'revoked');
    await expectOnly(check(one, { certs: [answersOf(revoked)[0]], skip: ['rim'] }), 'gpu-revocation', 'revoked');
  });

  it('takes no answer about the same name and serial under another key', async () => {
    const serials = { identity: { serial: 1n }, provisioner: { serial: 2n }, rom: { serial: 3n } };
    const [ours, theirs] = [one.with({ certificates: serials }), await simulateGpus({ certificates: serials })];
    await expectOnly(
      check(ours, { certs: answersOf(theirs), skip: ['rim'] }),
      'gpu-revocation',
      'collateral-unavailable',
    );
  });

  it('holds every report to one nonce, and counts no device twice', async () => {
    const [[first, second], [, late]] = [two.evidence(NONCE), two.evidence('01')];
    await expectOnly(check(two, { reportData: sha(256, 'another') }), 'report-data', 'binding-mismatch');
    await expectOnly(check(two, { reportData: NONCE }, [first, late]), 'gpu-nonce', 'binding-mismatch');
    await expectOnly(check(two, {}, [first, { ...second, nonce: '01' }]), 'gpu-nonce', 'binding-mismatch');
    await expectOnly(check(two, {}, { nonce: '01', evidence_list: [first] }), 'gpu-nonce', 'binding-mismatch');
    // The certificates are signed anew, so their bytes differ.
    await expectOnly(check(two, {}, [first, ...one.evidence(NONCE)]), 'gpu-identity', 'policy-violation');
  });

  it('never proves a connection, a measurement or a machine', async () => {
    const [certificate] = one.roots;
    const list = one.evidence(sha(256, parseCertificate(certificate).spki));
    await expectOnly(check(one, { channel: { certificate } }, list), 'tls-certificate', 'binding-mismatch');
    await expectOnly(check(one, { policy: { measurements: [cpu.measurement] } }), 'measurement', 'policy-violation');
    await expectOnly(check(one, { policy: { 'must-cover': 'kernel' } }), 'must-cover', 'policy-violation');
    await expectOnly(check(one, { policy: { platforms: ['nvidia-switch'] } }), 'platform', 'policy-violation');
  });

  const [item] = one.evidence(NONCE);
  const payload = JSON.stringify({ nonce: NONCE.toString('hex'), arch: 'HOPPER', evidence_list: [item] });
  it.each([
    ['one item', item],
    ['nvattest’s output', { evidences: [item], result_code: 0 }],
    ['a payload as a string', payload],
    ['that string as a member', { nvidia_payload: payload }],
    ['Tinfoil’s members', { gpu: { evidences: [item] }, nvswitch: null }],
    ['those entries in base64', { device_evidence: json({ items: [{ evidence: item }] }).toString('base64') }],
    ['Tinfoil’s entries', { device_evidence: [{ id: 'gpu0', kind: 'gpu', evidence: item }] }],
    [
      'Trustee’s hex',
      { device_evidence_list: [{ ...item, evidence: Buffer.from(item.evidence, 'base64').toString('hex') }] },
    ],
  ])('is read from %s', async (_, list) => {
    expect((await check(one, {}, list)).gpus).toHaveLength(1);
    expect(await inspect(json(list))).toMatchObject({
      platform: 'nvidia-gpu',
      gpus: [{ driver_version: '580.95.05' }],
    });
  });

  it.each([
    ['no devices', { evidences: [] }],
    ['a failed collection', { evidences: [item], result_code: 1 }],
    ['too many', Array(65).fill(item)],
    [
      'a trailing byte',
      { ...item, evidence: Buffer.concat([one.devices[0].report(), Buffer.of(0)]).toString('base64') },
    ],
    ['a reply with more than devices', { nvidia_payload: payload, signing_address: '0x00' }],
  ])('is malformed with %s', (_, list) => expectOnly(check(one, {}, list), [], 'malformed'));
});

describe('a RIM', () => {
  const [, payload] = /(<Payload>.*<\/Payload>)/s.exec(VBIOS);
  it.each([
    ['a DOCTYPE', VBIOS.replace('<Meta', '<!DOCTYPE a><Meta'), 'gpu-rim', 'malformed'],
    ['a processing instruction', VBIOS.replace('<Meta', '<?a b?><Meta'), 'gpu-rim', 'malformed'],
    ['a payload inside the signature', VBIOS.replace('</ds:KeyInfo>', `$&${payload}`), 'gpu-rim', 'unsupported'],
    ['a second payload', VBIOS.replace('</Payload>', `$&${payload}`), 'gpu-rim', 'bad-signature'],
    ['a second signature', VBIOS.replace(/<ds:Signature .*<\/ds:Signature>/, '$&$&'), 'gpu-rim', 'malformed'],
    ['no signature', VBIOS.replace(/<ds:Signature .*<\/ds:Signature>/, ''), 'gpu-rim', 'malformed'],
    ['another method', VBIOS.replace('ecdsa-sha384', 'hmac-sha1'), 'gpu-rim', 'unsupported'],
    ['a narrower reference', VBIOS.replace('URI=""', 'URI="#a"'), 'gpu-rim', 'unsupported'],
  ])('is refused with %s', (_, xml, name, code) => expectOnly(check(one, withRims(DRIVER, xml)), name, code));

  it('is read as people save it, and beside editions that do not match', async () => {
    const saved = Buffer.from(`\ufeff<?xml version="1.0"?>\n${VBIOS}\n`.replaceAll('\n', '\r\n'), 'utf16le');
    const [, older] = Object.values(one.with({ rims: { vbios: { measurements: { 9: [OTHER] } } } }).rims);
    expect((await check(one, withRims(older, saved, DRIVER, older))).verified).toBe(true);
  });
});

describe('a Protected PCIe board', () => {
  const list = board.evidence(NONCE);

  it('passes whole, and shows the topology of a part as unchecked', async () => {
    const result = await check(board);
    expect([result.gpus.length, result.switches.length, namesOf(result, 'skipped')]).toEqual([8, 4, []]);
    expect(namesOf(await check(board, {}, list.slice(0, 8)), 'skipped')).toEqual(['gpu-topology']);
    expect(await check(board, {}, list.slice(8))).toMatchObject({ platform: 'nvidia-switch', gpus: { length: 4 } });
    await expectOnly(check(board, { policy: { gpus: {} } }, list.slice(8)), 'gpu-policy', 'policy-violation');
  });

  it.each([
    ['seven GPUs', { count: 7 }, /found 7 and 4/],
    ['three switches', { switches: 3 }, /found 8 and 3/],
    ['a GPU linked elsewhere', { devices: { 2: { fields: { 22: OTHER } } } }, /GPU 3 is linked/],
    ['a switch linked elsewhere', { devices: { 9: { fields: { 26: sha(512, '') } } } }, /switch 2 is linked/],
    ['a GPU from another board', { devices: { 0: { certificates: { rom: { serial: 7n } } } } }, /switch 1 is linked/],
    ['GPUs in another mode', { mode: 'single', count: 8, switches: 4 }, /belong only/],
  ])('is refused with %s', (_, changes, message) =>
    expectOnly(check(board.with(changes)), 'gpu-topology', 'policy-violation', message),
  );
});

describe('a document with GPUs', () => {
  async function bound(devices, stated = {}) {
    const { gpus, gpu_evidence } = await devices.bind(NONCE);
    return documentOf(cpu, { gpus: { ...gpus, ...stated } }, { gpu_evidence });
  }
  const open = (document, { policy, ...options } = {}) =>
    verify(json(document), {
      allowSimulated: true,
      policy: { measurements: [cpu.measurement], ...policy },
      ...options,
    });

  it('passes with what it staples', async () => {
    const document = await bound(board);
    const gpus = {
      'min-count': 8,
      models: ['gh100'],
      'driver-versions': ['580.95.05'],
      'vbios-versions': ['96.00.9f.00.01'],
    };
    const result = await open(document, { policy: { gpus, validation_rules: { 'data.gpus.mode': 'ppcie' } } });
    expect(result).toMatchObject({ platform: 'nitro', gpus: { length: 8 }, switches: { length: 4 } });
    expect(namesOf(result, 'passed')).toEqual(
      expect.arrayContaining(['gpu-topology', 'gpu-rim', 'gpu-binding', 'gpu-policy']),
    );
    expect((await inspect(json(document))).gpus).toHaveLength(12);
  });

  it('is simulated if only its GPUs are', async () => {
    const real = cpu.with({ marked: false });
    const { gpus, gpu_evidence } = await one.bind();
    const document = documentOf(real, { gpus }, { gpu_evidence });
    const trustRoots = [real.root, ...one.roots];
    expect((await open(document, { trustRoots })).simulated).toBe(true);
    await expectOnly(open(document, { trustRoots, allowSimulated: false }), 'gpu-signature', 'simulated');
  });

  it.each([
    ['removed', () => undefined],
    ['null', () => null],
    ['shortened', (own) => ({ ...own, devices: own.devices.slice(1) })],
    ['reordered', (own) => ({ ...own, devices: own.devices.toReversed() })],
    ['collected again', (own) => ({ ...own, devices: two.evidence(NONCE) })],
  ])('is refused, under any policy, when the evidence is %s', async (_, change) => {
    const document = await bound(two);
    const relayed = open({ ...document, gpu_evidence: change(document.gpu_evidence) });
    await expectOnly(relayed, 'gpu-binding', 'binding-mismatch');
    expect((await refusal(relayed)).partial.gpus).toBeUndefined();
  });

  it('takes no GPUs that a relay has added', async () => {
    const { gpu_evidence } = await one.bind();
    await expectOnly(open(documentOf(cpu, {}, { gpu_evidence })), 'gpu-binding', 'binding-mismatch');
    await expectOnly(open({ evidence: cpu.evidence(), gpu_evidence }), 'gpu-binding', 'binding-mismatch');
  });

  it('is undecided without its collateral', async () => {
    const document = await bound(one);
    delete document.gpu_evidence.collateral;
    await expectOnly(open(document, { policy: { gpus: {} } }), ['gpu-revocation', 'gpu-rim'], 'collateral-unavailable');
  });

  it.each([
    [two, { count: 8 }, 'binding-mismatch'],
    [two, { switches: 4 }, 'binding-mismatch'],
    [two, { mode: 'nvlink' }, 'binding-mismatch'],
    [two, { mode: 'other' }, 'malformed'],
    [two, { collected_at: undefined }, 'malformed'],
    [board.with({ switches: 0 }), {}, 'policy-violation'],
    [board.with({ switches: 0 }), { mode: 'single' }, 'binding-mismatch'],
    [board.with({ count: 0 }), {}, 'binding-mismatch'],
  ])('is refused when its data disagrees with the reports (%#)', async (gpus, stated, code) =>
    expectOnly(open(await bound(gpus, stated)), 'gpu-binding', code),
  );

  it.each([
    [{ 'min-count': 3 }, /3 or more GPUs, found 2/],
    [{ models: ['GB100'] }, /models does not allow GH100/],
    [{ 'driver-versions': ['580.95'] }, /580.95.05/],
    [{ 'vbios-versions': '96.00.00.00.01' }, /96.00.9F.00.01/],
  ])('violates the policy %j', async (gpus, message) =>
    expectOnly(open(await bound(two), { policy: { gpus } }), 'gpu-policy', 'policy-violation', message),
  );

  it.each([{}, null, ''])('must have a GPU under the policy %j', (gpus) =>
    expectOnly(open(documentOf(cpu, {}), { policy: { gpus } }), 'gpu-policy', 'policy-violation'),
  );

  it.each([{ minCount: 8 }, { 'min-count': 0 }, { models: [] }, { 'driver-versions': [590.1] }, 8, false])(
    'takes no policy %j',
    (gpus) => expect(() => parsePolicy({ gpus })).toThrow(/^gpus/),
  );

  it('has its dependencies’ GPUs verified, but not held to its own policy', async () => {
    const { gpus, gpu_evidence } = await two.bind();
    const data = { gpus, tls: { private: 'aa' } };
    const link = { nonce: sha(512, JSON.stringify(data)).toString('hex'), tls: { client: 'aa' } };
    const tree = (dependency) =>
      open(documentOf(cpu, data, { gpu_evidence, dependencies: [dependency] }), {
        policy: { gpus: { 'min-count': 2 } },
      });
    const below = await one.bind();
    const dependency = documentOf(cpu, { ...link, gpus: below.gpus }, { gpu_evidence: below.gpu_evidence });
    expect((await tree(dependency)).dependencies[0].gpus).toHaveLength(1);
    expect((await tree(documentOf(cpu, link))).dependencies[0].gpus).toBeUndefined();
    await expectOnly(tree({ ...dependency, gpu_evidence: undefined }), 'dependency:1', 'binding-mismatch');
  });

  it('uses an earlier verdict in place of the evidence, while it holds and under the policy', async () => {
    const nextUpdate = new Date(Math.floor(Date.now() / 1000) * 1000 + HOUR);
    const document = await bound(two.with({ ocsp: { rimCa: { nextUpdate } } }));
    const [short, verdicts] = [{ ...document, gpu_evidence: undefined }, new Map()];
    const remembering = { [GPU_VERDICTS]: verdicts };
    await expectOnly(open(short, remembering), 'gpu-binding', 'binding-mismatch');
    const full = await open(document, remembering);
    expect(verdicts.get(document.data.gpus.digest).notAfter).toBe(nextUpdate.getTime());
    expect(await open(short, remembering)).toEqual(full);
    full.gpus.push(full.gpus[0]);
    await expectOnly(
      open(short, { ...remembering, policy: { gpus: { 'min-count': 3 } } }),
      'gpu-policy',
      'policy-violation',
    );
    await expectOnly(open(short, { ...remembering, at: new Date(Date.now() + 2 * HOUR) }), 'gpu-binding', 'expired');
    await expectOnly(
      open({ ...(await bound(two)), gpu_evidence: undefined }, remembering),
      'gpu-binding',
      'binding-mismatch',
    );
    await refusal(open(await bound(one.with({ certificates: { rom: { revoked: true } } })), remembering));
    expect(verdicts.size).toBe(1);
  });
});

describeWith([FIXTURES], 'evidence from real devices', () => {
  const real = (path) => fixture(`nvidia/${path}`);
  const at = new Date('2026-04-01');

  it.each([
    [DEVICE_ROOT, 'device-identity-ca'],
    [RIM_ROOT, 'rim-signing-ca'],
  ])('has the published root built in (%#)', ({ sha256, root, ...figures }, name) => {
    const { raw } = new X509Certificate(real(`roots/${name}.pem`));
    expect(parseCertificate(raw)).toMatchObject(figures);
    expect(sha(256, raw).toString('hex')).toBe(sha256);
  });

  it('shows a whole board’s topology', async () => {
    const list = ['gpus', 'switches'].flatMap((name) => JSON.parse(real(`ppcie/${name}.json`)));
    const result = await verify(json(list), { at, skip: ['revocation', 'rim'] });
    expect(namesOf(result, 'passed')).toContain('gpu-topology');
  });

  it('has its newer layout read', async () => {
    const [gpu] = (await inspect(real('h100-620/report.hex'))).gpus;
    expect([gpu.driver_version, gpu.vbios_version, Object.keys(gpu.opaque).length]).toEqual([
      '620.12',
      '96.00.D9.00.0F',
      17,
    ]);
  });

  it('meets no RIM under NVIDIA’s debug root', async () => {
    const gpus = blackwell.with({ vbiosVersion: '97.00.83.00.09' });
    const certs = [Buffer.from(Object.values(gpus.rims)[0]), real('other-rims/gb100-debug-root.xml')];
    await expectOnly(check(gpus, { certs, skip: ['revocation'] }), 'gpu-rim', 'untrusted-root');
  });
});
