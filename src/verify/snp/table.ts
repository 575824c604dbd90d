/** The certificates that come with a report: the host's table (GHCB specification §4.1.8), or PEM. None of it is signed. */
import { toHex, toLatin1 } from '../../util/bytes.ts';
import { Cursor, isPadding, isZero } from '../core/cursor.ts';
import { attempt, malformed } from '../core/fail.ts';
import { type Bundle, mergeBundles, readBundles, readCommentedPem } from '../x509/bundle.ts';

/** VCEK, VLEK, ASK, ARK and CRL. Other entries are the host's own business. */
const TABLE_GUIDS = [
  '63da758de6644564adc5f4b93be8accd',
  'a8074bc2a25a483eaae639c045a0b8a1',
  '4ab7b379bbac4fe4a02f05aef327c782',
  'c0b406a4a803495297433fb6014cd0ae',
  '92f81bc358114d3d97ffd19f88dc67ea',
];
const MAX_TABLE_ENTRIES = 16;

export interface Attached {
  bundle: Bundle;
  /** Whether there is more than certificates and padding. */
  trailing: boolean;
}

export function parseCertificateTable(table: Uint8Array): Attached {
  const cursor = new Cursor(table, 'the certificate table');
  const bodies: Uint8Array[] = [];
  const unread = new Uint8Array(table);
  for (let count = 0; table.length > 0; count++) {
    const [guid, offset, size] = [cursor.take(16), cursor.le(4), cursor.le(4)];
    if (isZero(guid)) break;
    if (count === MAX_TABLE_ENTRIES) malformed(`the certificate table has more than ${MAX_TABLE_ENTRIES} entries`);
    if (offset + size > table.length) malformed('an entry of the certificate table points past its end');
    unread.fill(0, offset, offset + size);
    if (size > 0 && TABLE_GUIDS.includes(toHex(guid))) bodies.push(table.subarray(offset, offset + size));
  }
  return { bundle: readBundles(bodies), trailing: !isPadding(unread.subarray(cursor.offset)) };
}

/** What people save after a report's 1,184 bytes. A damaged table is refused, and anything else is passed over. */
export function readAttached(bytes: Uint8Array = new Uint8Array()): Attached {
  if (isPadding(bytes)) return { bundle: mergeBundles(), trailing: false };
  if (TABLE_GUIDS.includes(toHex(bytes.subarray(0, 16)))) return parseCertificateTable(bytes);
  const bundle = attempt(() => readBundles([bytes]));
  if (bundle) return { bundle, trailing: false };
  // A few stray bytes and then zeros parse as a table too, but as one that holds nothing.
  const table = attempt(() => parseCertificateTable(bytes));
  if (table && table.bundle.certificates.length + table.bundle.crls.length > 0) return table;
  return { bundle: attempt(() => readCommentedPem(toLatin1(bytes))) ?? mergeBundles(), trailing: true };
}
