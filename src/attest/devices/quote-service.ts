/** Intel's Quote Generation Service on the host, which turns a TDREPORT into a quote (qgs_msg_lib.h). */

import { close, read, writeFile } from 'node:fs';
import { promisify } from 'node:util';
import { utf8 } from '../../util/bytes.ts';
import { UsageError } from '../../util/errors.ts';
import { fieldOf } from '../../verify/core/layout.ts';
import { TD_REPORT_SIZE } from '../formats/intel.ts';
import { bigEndian, pack } from '../formats/layout.ts';
import { explained } from '../host/files.ts';
import { connect } from '../host/syscalls.ts';

const HEADER = { major: [0, 2], minor: [2, 2], type: [4, 4], size: [8, 4], error: [12, 4] } as const;
const REQUEST = { ...HEADER, report_size: [16, 4], id_list_size: [20, 4], report: [24, TD_REPORT_SIZE] } as const;
const REPLY = { ...HEADER, id_size: [16, 4], quote_size: [20, 4] } as const;
const HEADER_SIZE = 16;
const PAYLOAD_AT = 24;
const QUOTE_REPLY = 1;
const MAX_REPLY = 2 ** 17;
const TIMEOUT_SECONDS = 30;

const AF_UNIX = 1;
const AF_VSOCK = 40;
const SOCKADDR_VM = { family: [0, 2], port: [4, 4], cid: [8, 4] } as const;
const SOCKADDR_UN = { family: [0, 2], path: [2, 107] } as const;

export function socketAddress(service: string): Buffer {
  const [, cid, port] = /^vsock:(\d{1,9}):(\d{1,9})$/.exec(service) ?? [];
  if (port) return pack(SOCKADDR_VM, 16, { family: AF_VSOCK, port: Number(port), cid: Number(cid) });
  const path = utf8(service);
  if (service.startsWith('/') && path.length <= SOCKADDR_UN.path[1])
    return pack(SOCKADDR_UN, 110, { family: AF_UNIX, path });
  throw new UsageError(`the quote service must be vsock:CID:PORT or a socket's absolute path, not "${service}"`);
}

async function readExactly(fd: number, size: number): Promise<Buffer> {
  const bytes = Buffer.alloc(size);
  for (let at = 0; at < size; ) {
    const { bytesRead } = await promisify(read)(fd, bytes, at, size - at, null);
    if (bytesRead === 0) throw new Error('the quote service hung up before its reply was complete');
    at += bytesRead;
  }
  return bytes;
}

async function exchange(service: string, message: Buffer): Promise<Buffer> {
  const fd = await connect(socketAddress(service), TIMEOUT_SECONDS);
  try {
    await promisify(writeFile)(fd, Buffer.concat([bigEndian(message.length, 4), message]));
    const size = (await readExactly(fd, 4)).readUInt32BE();
    if (size < HEADER_SIZE || size > MAX_REPLY) throw new Error(`the quote service announced ${size} bytes`);
    return await readExactly(fd, size);
  } finally {
    close(fd);
  }
}

export async function requestQuote(report: Buffer, service: string): Promise<Buffer> {
  const size = PAYLOAD_AT + report.length;
  const request = pack(REQUEST, size, { major: 1, size, report_size: report.length, report });
  const reply = await exchange(service, request).catch((error: unknown) => {
    throw explained(error, `the quote service at ${service}`, { EAGAIN: `no reply in ${TIMEOUT_SECONDS} s` });
  });
  // A refusal may end after its header.
  const head = Buffer.concat([reply], PAYLOAD_AT);
  const number = (name: keyof typeof REPLY): number => fieldOf(head, REPLY[name]).readUIntLE(0, REPLY[name][1]);
  if (number('error') !== 0) throw new Error(`the quote service failed with error 0x${number('error').toString(16)}`);
  const quote = fieldOf(reply, [PAYLOAD_AT + number('id_size'), number('quote_size')]);
  const isQuoteReply = number('major') === 1 && number('type') === QUOTE_REPLY;
  const isWhole = quote.length > 0 && quote.length === number('quote_size');
  if (!isQuoteReply || !isWhole) throw new Error("the quote service's reply holds no quote");
  return quote;
}
