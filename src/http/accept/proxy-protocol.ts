/** HAProxy's PROXY protocol, versions 1 and 2, by which a load balancer names the real client. */
import { isIP, SocketAddress } from 'node:net';
import type { Reader } from './preamble.ts';

const V1 = Buffer.from('PROXY ');
const V1_MAX = 107;
const V2 = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_HEAD = 16;
const V2_MAX = 4096;
const LOCAL = 0x20;
const PROXY = 0x21;
const TCP4 = 0x11;
const TCP6 = 0x21;

type Header = ReturnType<Reader<string | undefined>>;

function canonical(address: string): string {
  return new SocketAddress({ address, family: isIP(address) === 4 ? 'ipv4' : 'ipv6' }).address;
}

function readV1(bytes: Buffer): Header {
  const end = bytes.subarray(0, V1_MAX).indexOf('\r\n');
  if (end === -1 && bytes.length < V1_MAX) return undefined;
  const line = bytes.toString('latin1', 0, Math.max(end, 0));
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { value: undefined, length: end + 2 };
  const [, family, source = '', target = '', ...ports] =
    /^PROXY TCP([46]) ([\da-fA-F.:]+) ([\da-fA-F.:]+) (\d{1,5}) (\d{1,5})$/.exec(line) ?? [];
  if (
    ![source, target].every((address) => isIP(address) === Number(family)) ||
    ports.some((port) => Number(port) > 65535)
  ) {
    throw new SyntaxError('a malformed PROXY line');
  }
  return { value: canonical(source), length: end + 2 };
}

function readV2(bytes: Buffer): Header {
  if (bytes.length < V2_HEAD) return undefined;
  const [command, protocol] = bytes.subarray(12);
  const size = bytes.readUInt16BE(14);
  const length = V2_HEAD + size;
  if ((command !== LOCAL && command !== PROXY) || length > V2_MAX) throw new SyntaxError('a malformed PROXY header');
  if (bytes.length < length) return undefined;
  if (command === LOCAL || protocol === 0) return { value: undefined, length };
  if (protocol === TCP4 && size >= 12) return { value: bytes.subarray(16, 20).join('.'), length };
  if (protocol === TCP6 && size >= 36)
    return { value: canonical(bytes.toString('hex', 16, 32).replace(/.{4}(?!$)/g, '$&:')), length };
  throw new SyntaxError('a PROXY header for something other than TCP');
}

function beginsLike(signature: Buffer, bytes: Buffer): boolean {
  return signature.subarray(0, bytes.length).equals(bytes.subarray(0, signature.length));
}

export function beginsProxyHeader(bytes: Buffer): boolean {
  return beginsLike(V1, bytes) || beginsLike(V2, bytes);
}

/** The client's address, or `undefined` for the balancer's own health check. */
export const readProxyHeader: Reader<string | undefined> = (bytes) => {
  if (beginsLike(V1, bytes)) return readV1(bytes);
  if (beginsLike(V2, bytes)) return readV2(bytes);
  throw new SyntaxError('no PROXY header');
};
