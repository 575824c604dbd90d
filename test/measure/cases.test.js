/** Values that other projects computed, for the same files. */
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { inspect } from '../../src/verify/index.ts';
import { scratch, teegate } from '../support/cli.js';
import { fixture } from '../support/evidence.js';
import { describeWith, FIXTURES } from '../support/needs.js';

async function measured(args) {
  const { status, stdout, stderr } = await teegate(['measure', ...args, '--json'], { cwd: FIXTURES });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return JSON.parse(stdout);
}

describeWith([FIXTURES], 'teegate measure', () => {
  const cases = existsSync(FIXTURES) ? JSON.parse(fixture('measure/cases.json')) : [];
  const named = (name) => cases.find((one) => one.name === name);

  it.each(cases)('$name', async ({ args, expect: values }) => expect(await measured(args)).toMatchObject(values));

  it.each([
    [
      '--two-pass',
      'launch_digest',
      '7b685c96902c9b0ae184ba961f83d434d1a8cebd50cad6f44a422c82b9e03f12402072ace556c62a9de48a141ed46ae1',
    ],
    [
      '--unpatched-kernel',
      'rt_mr1',
      'e6fbcc2aeabf17aa01dcbe28420a084e40535cb2a40644a0be00811b293c9bf5385633a4614b1b8591b4378a800530d0',
    ],
    [
      '--memory=1G',
      'rt_mr1',
      '6f0300d1b56efee1ea919452116af69c9ae2c0bdc20eb08287096798e74523d585b349885e05db8dd70e648d5d218803',
    ],
    [
      '--initrd-prefix',
      'rt_mr2',
      '0cc8d3c5a23ff805142deb7cb3e8ebccb1b8927aa4553b31da58005561080063a12df58c5cb1115f5e1a259b5344bca2',
    ],
  ])('TDX with %s changes %s alone', async (flag, field, value) => {
    const { args, expect: values } = named('TDX, direct boot');
    expect(await measured([...args, flag])).toMatchObject({ ...values, [field]: value });
  });

  it.each([
    ['sha256', 'azure/snp-live.json'],
    ['sha384', 'reports/nitrotpm.json'],
  ])('gives the PCR 2 in %s that the real machine of %s has', async (bank, path) => {
    const { pcrs } = await measured(['uki', 'measure/uki-252.efi', '--bank', bank]);
    expect(pcrs[2]).toBe((await inspect(fixture(path))).pcrs[2]);
  });

  it('gives the compose hash that a real dstack app logged', async () => {
    const { info, event_log: log } = JSON.parse(fixture('field/near-ai/model.json'));
    const events = typeof log === 'string' ? JSON.parse(log) : log;
    const file = join(scratch(), 'app-compose.json');
    writeFileSync(file, info.tcb_info.app_compose);
    const { compose_hash } = await measured(['tdx', '--ovmf', 'measure/firmware.fd', '--compose', file]);
    expect(compose_hash).toBe(events.find(({ event }) => event === 'compose-hash').event_payload);
  });

  it('a UKI under Secure Boot changes PCR 4 alone', async () => {
    const { args } = named('UKI, stub 252, SHA-384');
    expect((await measured([...args, '--secure-boot'])).pcrs).toEqual({
      ...(await measured(args)).pcrs,
      4: 'f1bb48d53f8dbd5f9beab71b08424d29fc33d376c25c107cf4e96cc4d284ca47ed6a21d68bc08fa5e363d68463b2da8a',
    });
  });
});
