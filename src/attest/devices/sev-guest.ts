/** SNP reports through `/dev/sev-guest` (include/uapi/linux/sev-guest.h), for kernels before 6.7. */

import { codeOf } from '../../util/errors.ts';
import { fieldOf } from '../../verify/core/layout.ts';
import { REPORT_SIZE } from '../../verify/snp/report.ts';
import { pack } from '../formats/layout.ts';
import { explained } from '../host/files.ts';
import { addressOf, ioctl } from '../host/syscalls.ts';

const SNP_GET_REPORT = 0xc0205300;
const SNP_GET_EXT_REPORT = 0xc0205302;

const ARGUMENT = {
  version: [0, 1],
  request: [8, 8],
  response: [16, 8],
  fw_error: [24, 4],
  vmm_error: [28, 4],
} as const;
/** The plain request is the first 96 bytes. */
const REQUEST = { data: [0, 64], vmpl: [64, 4], certs: [96, 8], certs_len: [104, 4] } as const;
const RESPONSE = { status: [0, 4], size: [4, 4], report: [32, REPORT_SIZE] } as const;

/** The most that the kernel takes. Offering it at once saves the usual first call that only asks for the size. */
const CERTS_SIZE = 16384;
const VMM_NEEDS_MORE_ROOM = 1;
const VMM_BUSY = 2;
const FIRMWARE_ERRORS: Record<number, string> = {
  22: 'a bad parameter, such as a VMPL more privileged than the guest',
  39: 'no such signing key',
};

const firmwareSays = (status: number): string =>
  `firmware status 0x${status.toString(16)}${FIRMWARE_ERRORS[status] ? `, ${FIRMWARE_ERRORS[status]}` : ''}`;

/**
 * Whether the driver retries a request that the host throttles, as it does from Linux 6.1.21, 6.2.8 and 6.3.
 * Before that it may erase its key instead. `banner` is /proc/version.
 */
export function survivesThrottling(banner: string): boolean {
  const [major, minor] = /^Linux version (\d+)\.(\d+)/.exec(banner)?.slice(1).map(Number) ?? [];
  if (major === undefined || minor === undefined) return true;
  if (major !== 6) return major > 6;
  if (minor !== 1 && minor !== 2) return minor > 2;
  // Debian calls every 6.1 kernel 6.1.0, and gives the true version further on.
  const [, patch] = /#.* Debian 6\.\d\.(\d+)/.exec(banner) ?? /^Linux version 6\.\d\.(\d+)/.exec(banner) ?? [];
  return Number(patch) >= (minor === 1 ? 21 : 8);
}

export async function sevGuestReport(
  path: string,
  data: Uint8Array,
  vmpl: number,
  command = SNP_GET_EXT_REPORT,
): Promise<{ report: Buffer; table: Buffer }> {
  const table = Buffer.alloc(CERTS_SIZE);
  const response = Buffer.alloc(4000);
  const request = pack(REQUEST, 112, { data, vmpl, certs: await addressOf(table), certs_len: table.length });
  const argument = pack(ARGUMENT, 32, {
    version: 1,
    request: await addressOf(request),
    response: await addressOf(response),
  });
  try {
    await ioctl(path, command, argument, [request, response, table]);
  } catch (error) {
    const vmm = fieldOf(argument, ARGUMENT.vmm_error).readUInt32LE();
    // A table too large for the kernel is no reason to go without a report: AMD's service has the certificates too.
    if (codeOf(error) === 'EIO' && vmm === VMM_NEEDS_MORE_ROOM && command === SNP_GET_EXT_REPORT) {
      return sevGuestReport(path, data, vmpl, SNP_GET_REPORT);
    }
    const firmware = firmwareSays(fieldOf(argument, ARGUMENT.fw_error).readUInt32LE());
    throw explained(error, path, {
      EIO:
        vmm === VMM_BUSY ? 'the host is limiting requests' : `the request failed with host error ${vmm}, ${firmware}`,
      EACCES: 'permission denied; run as root (in a container, with --user 0), or give it a group with a udev rule',
      ETIMEDOUT: 'the host held the request back for a minute; reports now fail until reboot',
      ENOTTY: 'the kernel has disabled its key for talking to the firmware; reboot the VM',
    });
  }
  const status = fieldOf(response, RESPONSE.status).readUInt32LE();
  const size = fieldOf(response, RESPONSE.size).readUInt32LE();
  if (status !== 0) throw new Error(`${path}: the report was refused with ${firmwareSays(status)}`);
  if (size !== REPORT_SIZE) throw new Error(`${path}: expected a report of ${REPORT_SIZE} bytes, found ${size}`);
  return { report: fieldOf(response, RESPONSE.report), table };
}
