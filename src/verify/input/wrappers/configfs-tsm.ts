/** The files of a configfs-tsm report entry, as JSON. */

import { quoted } from '../../../util/text.ts';
import { fail } from '../../core/fail.ts';
import { asBlob, asString } from '../../core/json.ts';
import type { Evidence } from '../../evidence.ts';
import { readAttached } from '../../snp/table.ts';
import { snpEvidence } from '../../snp/verify.ts';
import { readReport } from '../binary.ts';
import type { Members } from '../members.ts';
import type { Wrapped } from '../types.ts';

async function readEvidence(entry: Members): Promise<Evidence> {
  const provider = entry.read('provider', asString).trim();
  const outblob = entry.read('outblob', asBlob);
  if (provider === 'tdx_guest') return readReport('tdx', outblob);
  if (provider !== 'sev_guest') fail('unsupported', `the provider ${quoted(provider)} is not sev_guest or tdx_guest`);
  const { bundle, trailing } = readAttached(entry.optional('auxblob', asBlob));
  const evidence = snpEvidence(outblob, { bundle });
  return { ...evidence, trailing: trailing || evidence.trailing };
}

export async function readConfigfsTsm(entry: Members): Promise<Wrapped[]> {
  return [{ format: 'configfs-tsm', evidence: await readEvidence(entry) }];
}
