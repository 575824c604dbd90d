/** TDX quotes, with the firmware's event log where there is one. */
import { readFile } from 'node:fs/promises';
import { codeOf, messageOf } from '../../util/errors.ts';
import { TD_REPORT_SIZE } from '../formats/intel.ts';
import { explained, hostService, pathOf } from '../host/files.ts';
import { ioctl } from '../host/syscalls.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { requestQuote } from './quote-service.ts';
import { EmptyReportError, hasTsmProvider, tsmReport, withTsmEntry } from './tsm.ts';

/** include/uapi/linux/tdx-guest.h: 64 bytes of report data, then room for the TDREPORT. */
const TDX_CMD_GET_REPORT0 = 0xc4405401;
/** By TPM algorithm id: SHA-1, SHA-256, SHA-384, SHA-512. */
const DIGEST_SIZES: Record<number, number> = { 4: 20, 11: 32, 12: 48, 13: 64 };
const NO_QUOTE_ADVICE =
  "ask the host's operator for a quote service, as QEMU's quote-generation-socket, or set quote-service to its address";

export async function openTdx(options: MachineOptions): Promise<Attester> {
  const hasTsm = options.quoteService === undefined && (await hasTsmProvider(options, 'tdx_guest'));
  const log = await readFile(pathOf(options, 'ccel')).then(trimEventLog, () => undefined);
  const attached = log?.length ? { cc_eventlog: log.toString('base64') } : {};
  let useTsm = hasTsm;

  async function fromService(reportData: Uint8Array): Promise<Buffer> {
    // The service keeps its turn only for as long as it answers.
    useTsm = hasTsm;
    const quote = await requestQuote(await tdReport(options, reportData), hostService(options, 'quoteService'));
    useTsm = false;
    return quote;
  }

  /** A host that has not connected QEMU to its quote service may still offer the service on vsock. */
  async function fromTsm(reportData: Uint8Array): Promise<Buffer> {
    try {
      return await withTsmEntry(options, (entry) => tsmReport(entry, reportData));
    } catch (error) {
      // Later kernels give EIO where earlier ones give an empty quote.
      if (!(error instanceof EmptyReportError) && codeOf(error) !== 'EIO') throw error;
      return fromService(reportData).catch((cause: unknown) => {
        throw new Error(`${messageOf(error)}, and then ${messageOf(cause)}; ${NO_QUOTE_ADVICE}`, { cause });
      });
    }
  }

  return {
    async collect(reportData) {
      const quote = await (useTsm ? fromTsm : fromService)(reportData);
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
