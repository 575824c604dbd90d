/** What the Confidential Containers agent sends to Trustee, where that is not an envelope, and a request that lists it. */

import { utf8 } from '../../../util/bytes.ts';
import { isObject } from '../../../util/object.ts';
import { quoted } from '../../../util/text.ts';
import { azureEvidence } from '../../azure/verify.ts';
import { fail, malformed } from '../../core/fail.ts';
import { asBase64, asByteList, asString, parseObject } from '../../core/json.ts';
import { listEvidence } from '../../nvidia/verify.ts';
import type { Platform } from '../../types.ts';
import { readCarried } from '../carried.ts';
import { readEnvelope } from '../envelope.ts';
import type { Members } from '../members.ts';
import { type CarriedGpus, MAX_QUOTES, type Wrapped } from '../types.ts';
import { readSnp } from './trustee-snp.ts';

/** By `tee`, which Trustee has spelt both with and without hyphens. */
const TEES = new Map<string, Platform>([
  ['snp', 'snp'],
  ['tdx', 'tdx'],
  ['sgx', 'sgx'],
  ['azsnpvtpm', 'az-snp'],
  ['aztdxvtpm', 'az-tdx'],
]);

async function readEvidence(members: Members): Promise<Wrapped> {
  const { attestation_report: report, quote } = members.value;
  if (!isObject(report) && !isObject(quote)) return { ...(await readEnvelope(members)), format: 'trustee' };
  const evidence = isObject(report)
    ? readSnp(members)
    : azureEvidence({
        hclReport: members.read('report', asByteList),
        tpmQuote: members.enter('quote'),
        vcek: members.optional('vcek', (value, what) => utf8(asString(value, what))),
      });
  return { format: 'trustee', evidence, carried: readCarried(members) };
}

async function readRequest(request: Members): Promise<Wrapped> {
  const tee = request.read('tee', asString);
  const platform = TEES.get(tee.replaceAll('-', '')) ?? fail('unsupported', `the TEE ${quoted(tee)} is not supported`);
  const decode = (value: unknown, what: string): unknown =>
    parseObject(new TextDecoder().decode(asBase64(value, what)), what);
  const quote = await readEvidence(request.enter('evidence', decode));
  const found = quote.evidence.platform;
  if (found !== platform) malformed(`${request.path} says ${tee}, but holds ${found} evidence`);
  return { ...quote, member: request.path };
}

function readDevices(requests: Members[]): CarriedGpus {
  const lists = requests.map((request) => request.take('tee', 'evidence').evidence);
  return {
    members: requests.map((request) => request.pathOf('evidence')),
    evidence: async () => listEvidence(lists),
  };
}

export async function readTrustee(top: Members): Promise<Wrapped[]> {
  if (!('verification_requests' in top.value)) return [await readEvidence(top)];
  const requests = top.list('verification_requests', MAX_QUOTES);
  const devices = requests.filter(({ value }) => value.tee === 'nvidia');
  const quotes = await Promise.all(requests.filter((request) => !devices.includes(request)).map(readRequest));
  if (devices.length === 0) return quotes;
  const carried = readDevices(devices);
  if (quotes.length === 0) return [{ format: 'trustee', evidence: await carried.evidence() }];
  if (quotes.some((quote) => quote.carried))
    malformed('the request has GPU evidence both beside and inside its quotes');
  return quotes.map((quote) => ({ ...quote, carried }));
}
