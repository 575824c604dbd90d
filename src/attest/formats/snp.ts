/** SEV-SNP's report (firmware ABI, ATTESTATION_REPORT) and the host's certificate table (GHCB, 4.1.8.1). */
import * as snp from '../../verify/snp/report.ts';
import { littleEndian } from './layout.ts';

const { cpuid, current_version: current, committed_version: committed, ...structures } = snp.STRUCTURES;
const byteIn = ([start]: readonly [number, number], [offset]: readonly [number, number, string]) =>
  [start + offset, 1] as const;

/** The verifier's tables as one, under the ABI's own flat names. */
export const REPORT = {
  ...snp.REPORT,
  ...snp.MITIGATIONS,
  ...structures,
  cpuid_fam_id: byteIn(cpuid, snp.CPUID.family_id),
  cpuid_mod_id: byteIn(cpuid, snp.CPUID.model_id),
  cpuid_step: byteIn(cpuid, snp.CPUID.stepping),
  current_build: byteIn(current, snp.FIRMWARE.build),
  current_minor: byteIn(current, snp.FIRMWARE.minor),
  current_major: byteIn(current, snp.FIRMWARE.major),
  committed_build: byteIn(committed, snp.FIRMWARE.build),
  committed_minor: byteIn(committed, snp.FIRMWARE.minor),
  committed_major: byteIn(committed, snp.FIRMWARE.major),
  reserved: [0x208, 152],
} as const;

/** Bits 2 to 4 of `key_info` name the signing key. */
export function isSignedByVlek(report: Buffer): boolean {
  return (((report[REPORT.key_info[0]] ?? 0) >> 2) & 7) === 1;
}

export const PRODUCTS = {
  Milan: { family: 0x19, model: 0x01, name: 'Milan-B0', idSize: 64, tcb: snp.MILAN_TCB },
  Genoa: { family: 0x19, model: 0x11, name: 'Genoa', idSize: 64, tcb: snp.MILAN_TCB },
  Turin: { family: 0x1a, model: 0x02, name: 'Turin', idSize: 8, tcb: snp.TURIN_TCB },
};

const GUIDS = {
  vcek: '63da758d-e664-4564-adc5-f4b93be8accd',
  vlek: 'a8074bc2-a25a-483e-aae6-39c045a0b8a1',
  ask: '4ab7b379-bbac-4fe4-a02f-05aef327c782',
  ark: 'c0b406a4-a803-4952-9743-3fb6014cd0ae',
  crl: '92f81bc3-5811-4d3d-97ff-d19f88dc67ea',
};
const ENTRY_SIZE = 24;

export type TableEntries = { [Name in keyof typeof GUIDS]?: Uint8Array };

const guidBytes = (name: string): Buffer => Buffer.from(GUIDS[name as keyof TableEntries].replaceAll('-', ''), 'hex');

export function writeCertificateTable(entries: TableEntries): Buffer {
  const present = Object.entries(entries).filter(([, body]) => body);
  let offset = (present.length + 1) * ENTRY_SIZE;
  const index = present.flatMap(([name, body]) => {
    offset += body.length;
    return [guidBytes(name), littleEndian(offset - body.length, 4), littleEndian(body.length, 4)];
  });
  return Buffer.concat([...index, Buffer.alloc(ENTRY_SIZE), ...present.map(([, body]) => body)]);
}

function* tableIndex(table: Buffer): Generator<{ guid: Buffer; start: number; end: number }> {
  for (let at = 0; at + ENTRY_SIZE <= table.length; at += ENTRY_SIZE) {
    const guid = table.subarray(at, at + 16);
    if (guid.every((byte) => byte === 0)) return;
    const start = table.readUInt32LE(at + 16);
    yield { guid, start, end: start + table.readUInt32LE(at + 20) };
  }
}

/** Entries that are unknown or point outside the table are left out. */
export function readCertificateTable(table: Buffer): TableEntries {
  const entries: TableEntries = {};
  for (const { guid, start, end } of tableIndex(table)) {
    const name = Object.keys(GUIDS).find((known) => guidBytes(known).equals(guid));
    if (name && end <= table.length) entries[name as keyof TableEntries] = table.subarray(start, end);
  }
  return entries;
}

/** Hosts pad the table to whole pages. */
export function trimCertificateTable(table: Buffer): Buffer {
  return table.subarray(0, Math.max(0, ...[...tableIndex(table)].map(({ end }) => end)));
}
