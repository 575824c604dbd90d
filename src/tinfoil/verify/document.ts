/** The `{ format, body }` document of `/.well-known/tinfoil-attestation`, alone or in Tinfoil's bundle. */
import { quoted } from '../../util/text.ts';
import { fail, malformed } from '../../verify/core/fail.ts';
import { asBase64, asBlob, asString } from '../../verify/core/json.ts';
import { readReport } from '../../verify/input/binary.ts';
import { readCarried } from '../../verify/input/carried.ts';
import { gunzip } from '../../verify/input/gunzip.ts';
import type { Members } from '../../verify/input/members.ts';
import { mergeSupplies } from '../../verify/input/supplies.ts';
import type { Wrapped } from '../../verify/input/types.ts';
import { readBundles } from '../../verify/x509/bundle.ts';

const FORMAT = /^https:\/\/tinfoil\.sh\/predicate\/(sev-snp|tdx)-guest\/(v1|v2)$/;

async function readDocument(document: Members): Promise<Wrapped> {
  const format = document.read('format', asString);
  const [, tee, version] = FORMAT.exec(format) ?? fail('unsupported', `the format ${quoted(format)} is not supported`);
  const body = document.read('body', asBlob);
  return {
    format: version === 'v2' ? 'tinfoil-v2' : 'tinfoil-v1',
    evidence: readReport(tee === 'tdx' ? tee : 'snp', version === 'v2' ? await gunzip(body, 'the tinfoil body') : body),
    carried: readCarried(document),
  };
}

export async function readTinfoil(top: Members): Promise<Wrapped[]> {
  if (!('enclaveAttestationReport' in top.value)) return [await readDocument(top)];
  if ('body' in top.value) malformed('the JSON is both a tinfoil document and a bundle of one');
  const document = await readDocument(top.enter('enclaveAttestationReport'));
  // On TDX the member is empty.
  const vcek = top.optional('vcek', asBase64);
  return [{ ...document, stapled: mergeSupplies({ bundle: readBundles(vcek?.length ? [vcek] : []) }) }];
}
