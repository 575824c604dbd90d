/** TDX quotes, with the firmware's event log where there is one. */
import { readFile } from 'node:fs/promises';
import { TD_REPORT_SIZE } from '../intel-abi.ts';
import { explained, hostService, pathOf } from '../machine.ts';
import { ioctl } from '../syscalls.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { requestQuote } from './quote-service.ts';
import { hasTsmProvider, tsmReport, withTsmEntry } from './tsm.ts';

/** include/uapi/linux/tdx-guest.h: 64 bytes of report data, then room for the TDREPORT. */
const TDX_CMD_GET_REPORT0 = 0xc4405401;
/** By TPM algorithm id: SHA-1, SHA-256, SHA-384, SHA-512. */
const DIGEST_SIZES: Record<number, number> = { 4: 20, 11: 32, 12: 48, 13: 64 };

export async function openTdx(options: MachineOptions): Promise<Attester> {
  const useTsm = options.quoteService === undefined && (await hasTsmProvider(options, 'tdx_guest'));
  const log = await readFile(pathOf(options, 'ccel')).then(trimEventLog, () => undefined);
  const attached = log?.length ? { cc_eventlog: log.toString('base64') } : {};
  return {
    async collect(reportData) {
      const quote = useTsm
        ? await withTsmEntry(options, (entry) => tsmReport(entry, reportData))
        : await requestQuote(await tdReport(options, reportData), hostService(options, 'quoteService'));
      return [{ kind: 'tdx', blob: quote.toString('base64'), ...attached }];
    },
  };
}

async function tdReport(options: MachineOptions, reportData: Uint8Array): Promise<Buffer> {
  const path = pathOf(options, 'tdxGuest');
  const argument = Buffer.alloc(64 + TD_REPORT_SIZE);
  argument.set(reportData);
  await ioctl(path, TDX_CMD_GET_REPORT0, argument).catch((error: unknown) => {
    throw explained(error, path);
  });
  return argument.subarray(64);
}

/** The log's area is mostly padding, which every document would carry. A log that cannot be followed is kept whole. */
export function trimEventLog(log: Buffer): Buffer {
  try {
    let at = 32 + log.readUInt32LE(28);
    const isPadding = (rest: Buffer): boolean => rest.every((byte) => byte === 0xff || byte === 0);
    while (!isPadding(log.subarray(at))) {
      let digests = log.readUInt32LE(at + 8);
      for (at += 12; digests > 0; digests--) at += 2 + (DIGEST_SIZES[log.readUInt16LE(at)] ?? log.length);
      at += 4 + log.readUInt32LE(at);
    }
    return log.subarray(0, at);
  } catch {
    return log;
  }
}
