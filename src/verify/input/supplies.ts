/** Collateral that comes as files, recognised by content. */
import { decodeText } from '../../util/text.ts';
import { attempt, malformed } from '../core/fail.ts';
import { asString, parseObject } from '../core/json.ts';
import type { Supplies } from '../evidence.ts';
import { parseCertificateTable } from '../snp/table.ts';
import { type Bundle, isDer, mergeBundles, readBundle, readPem } from '../x509/bundle.ts';
import { TAG } from '../x509/der.ts';

/** Earlier supplies are preferred where both would do. */
export function mergeSupplies(...all: (Partial<Supplies> | undefined)[]): Supplies {
  return {
    bundle: mergeBundles(...all.flatMap((one) => one?.bundle ?? [])),
    intel: all.flatMap((one) => one?.intel ?? []),
    rims: [...new Set(all.flatMap((one) => one?.rims ?? []))],
    ocsp: [...new Set(all.flatMap((one) => one?.ocsp ?? []))],
  };
}

/** An OCSP answer or a RIM, which is parsed only when a device needs it. */
function readNvidiaFile(bytes: Uint8Array): Partial<Supplies> | undefined {
  const [tag, length = 0] = bytes;
  // The first member is the status, which is 0 in any answer that says something.
  const [type, size, status] = bytes.subarray(length > 0x80 ? length - 0x7e : 2);
  if (tag === TAG.sequence)
    return type === TAG.enumerated && size === 1 && !status ? { ocsp: [new Uint8Array(bytes)] } : undefined;
  const text = decodeText(bytes) ?? '';
  return /^\s*(<\?xml[^<>]*>\s*)?<(\w+:)?SoftwareIdentity\s/.test(text) ? { rims: [text] } : undefined;
}

/** The usual certificate or CRL: a DER sequence whose two bytes of length cover the file. */
function isOneSequence(bytes: Uint8Array): boolean {
  const [tag, form, high = 0, low = 0] = bytes;
  return tag === TAG.sequence && form === 0x82 && 4 + 256 * high + low === bytes.length;
}

/** configfs-tsm's `auxblob`, or the JSON in which Azure gives a machine its certificates. */
function readHostFile(bytes: Uint8Array): Bundle | undefined {
  if (isOneSequence(bytes)) return undefined;
  const table = attempt(() => parseCertificateTable(bytes).bundle);
  if (table?.certificates.length) return table;
  const text = isDer(bytes) ? undefined : decodeText(bytes)?.trim();
  if (!text?.startsWith('{') || !text.includes('"vcekCert"')) return undefined;
  const { vcekCert, certificateChain } = parseObject(text, 'the file');
  return readPem(`${asString(vcekCert, 'vcekCert')}\n${asString(certificateChain ?? '', 'certificateChain')}`);
}

/** A file that the caller supplied: certificates, CRLs, a RIM or an OCSP answer. */
export function readSupply(bytes: Uint8Array): Partial<Supplies> {
  return readNvidiaFile(bytes) ?? { bundle: readHostFile(bytes) ?? readBundle(bytes) };
}

export function readGpuCollateral(files: Uint8Array[]): Supplies {
  return mergeSupplies(...files.map((file) => readNvidiaFile(file) ?? malformed('expected a RIM or an OCSP answer')));
}
