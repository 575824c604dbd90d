/** Ties the members outside a document's `data` to it, so that a relay cannot add, drop or replace one. */

import { concat, utf8 } from '../../util/bytes.ts';
import { isObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import type { Checklist } from '../checklist.ts';
import { ES256, verifySignature } from '../core/crypto.ts';
import { mismatch } from '../core/fail.ts';
import { asArray, asCount, asHex } from '../core/json.ts';
import type { Proven } from '../evidence.ts';
import type { Input } from '../input/types.ts';
import type { Parent } from './channel.ts';

/** The first piece of a chained pair is sound evidence alone, so only `data` can show that the second is missing. */
export async function checkEvidenceList({ data }: Parent, { measured }: Proven, list: Checklist): Promise<void> {
  if (data.evidence_kinds === undefined) {
    if (measured.length === 1 && measured[0]?.kind === 'nitrotpm') {
      list.skip('evidence-list', 'the list is unbound, so a relay may have removed a chained SEV-SNP report');
    }
    return;
  }
  await list.check('evidence-list', () => {
    const stated = asArray(data.evidence_kinds, 'data.evidence_kinds', 8);
    const found = measured.map(({ kind }) => kind).join(' and ');
    if (stated.join(' and ') === found) return `${found}, as the gate made it`;
    return mismatch(`the gate made the evidence ${quoted(stated)}, but the document holds ${found}`);
  });
}

/**
 * What a gate signs with `data.dependency_key`. Each dependency's nonce is the digest of `data`, so `data` is fixed
 * before they answer and cannot hold their digests. `documents` are as written, less whitespace between tokens.
 */
export function dependencyListMessage(dataDigest: Uint8Array, documents: string[]): Uint8Array {
  return concat(utf8('teegate dependencies v1\0'), dataDigest, utf8(`[${documents.join(',')}]`));
}

async function requireList({ dependencies, dependencySignature }: Input, { data, digest }: Parent): Promise<string> {
  const count = asCount(data.dependency_count, 'data.dependency_count');
  if (dependencies.length !== count) {
    mismatch(`the gate has ${count} dependencies, but the document lists ${dependencies.length}`);
  }
  if (count === 0) return 'the gate has none';
  const key = { point: asHex(data.dependency_key, 'data.dependency_key', 65) };
  const message = dependencyListMessage(
    digest,
    dependencies.map(({ written }) => written?.() ?? ''),
  );
  if (dependencySignature && (await verifySignature(key, ES256, dependencySignature, message))) {
    return `the ${count} that the gate verified`;
  }
  return mismatch('the dependencies are not those that the gate signed');
}

/** Resolves to false if the list is not the gate's. */
export async function checkDependencyList(input: Input, parent: Parent, list: Checklist): Promise<boolean> {
  const { dependency_count: count, dependency_key: key, tls } = parent.data;
  if (count !== undefined || key !== undefined) return list.check('dependency-list', () => requireList(input, parent));
  // A service without a certificate of its own can have asked no other.
  if (isObject(tls) && tls.private !== undefined) {
    list.skip('dependency-list', 'the list is unbound, so a relay may have added, removed or replaced dependencies');
  }
  return true;
}
