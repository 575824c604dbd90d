import { concat, toHex } from '../../util/bytes.ts';
import { digest, ES256, verifySignature } from '../core/crypto.ts';
import { equalPadded, isPadding, trimZeros } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { asBase64, asHex } from '../core/json.ts';
import { memoize } from '../core/memo.ts';
import type { Evidence, EvidenceFields, Proven, VerifyContext } from '../evidence.ts';
import type { Members } from '../input/members.ts';
import type { Measured } from '../types.ts';
import { readCommentedPem } from '../x509/bundle.ts';
import type { Certificate } from '../x509/certificate.ts';
import { buildPresentedChain, type Chain, describeChain, requireChainCurrent } from '../x509/chain.ts';
import { INTEL_ANCHORS } from './anchors.ts';
import { appraise } from './appraise.ts';
import { checkEnclave, checkTd, enclaveFlags, tdFlags } from './attributes.ts';
import {
  bootDigests,
  type EventLog,
  parseCcel,
  parseDstackLog,
  parseEventLog,
  replay,
  singleEvents,
} from './event-log.ts';
import { embeddedChain, pckOf } from './pck.ts';
import { parseQuote, type Quote } from './quote.ts';

const INTEL_QE_VENDOR = '939a7233f79c4ca9940a0db3957f0607';

/** One object for each attestation key, so that it is imported once. */
const attestationKey = memoize((hex) => ({ point: asHex(`04${hex}`, 'the attestation key') }));

function signedQeReport(leaf: Certificate, { qe }: Quote): Promise<boolean> {
  return verifySignature(leaf, ES256, qe.signature, qe.bytes);
}

/** A quote may only identify its platform, and leave the PCK chain to the collateral. */
async function suppliedChain(quote: Quote, { intel }: VerifyContext): Promise<Certificate[]> {
  const { type } = quote.certification;
  if (type !== 2 && type !== 3) fail('unsupported', `certification data of type ${type} is not supported`);
  const chains = intel.flatMap(({ pck_certificate_chain: pem }) => (pem ? [readCommentedPem(pem).certificates] : []));
  for (const chain of chains) if (chain[0] && (await signedQeReport(chain[0], quote))) return chain;
  return chains[0] ?? fail('collateral-unavailable', 'neither the quote nor the collateral has a PCK certificate');
}

async function buildPckChain(quote: Quote, context: VerifyContext): Promise<Chain> {
  const presented = embeddedChain(quote) ?? (await suppliedChain(quote, context));
  const chain = await buildPresentedChain(presented, INTEL_ANCHORS, context.trust);
  if (chain.members.length !== 3) fail('untrusted-root', 'a PCK certificate must be issued by a PCK CA under the root');
  pckOf(chain.leaf);
  return chain;
}

async function authenticate(quote: Quote, context: VerifyContext): Promise<Chain> {
  const { list } = context;
  const chain = await list.require('certificate-chain', () => buildPckChain(quote, context), describeChain);
  const [qeSigned, keyDigest, quoteSigned] = await Promise.all([
    signedQeReport(chain.leaf, quote),
    digest('SHA-256', concat(quote.attestationKey, quote.qe.authData)),
    verifySignature(attestationKey(toHex(quote.attestationKey)), ES256, quote.signature, quote.signed),
  ]);
  await list.require(
    'qe-report-signature',
    () => qeSigned || fail('bad-signature', "the quoting enclave's report is not signed by the PCK"),
    () => 'signed by the PCK',
  );
  await list.require(
    'attestation-key',
    () =>
      toHex(keyDigest).padEnd(128, '0') === quote.qe.report.report_data ||
      fail('binding-mismatch', "the quoting enclave's report is for another attestation key"),
    () => "bound by the quoting enclave's report",
  );
  await list.require(
    'quote-signature',
    () => quoteSigned || fail('bad-signature', 'the quote is not signed by its attestation key'),
    () => `${quote.tee.toUpperCase()} quote version ${quote.header.version}`,
  );
  return chain;
}

function fieldsOf(quote: Quote, leaf: Certificate | undefined): EvidenceFields {
  const flags =
    quote.tee === 'tdx' ? { td_flags: tdFlags(quote.report) } : { enclave_flags: enclaveFlags(quote.report) };
  const fields = { ...quote.header, ...quote.report, ...flags, qe_report: { ...quote.qe.report } };
  if (!leaf) return fields;
  const { value, components, cpu_svn, pce_svn, ...platform } = pckOf(leaf);
  return { ...fields, ...platform, pck: { cpu_svn, pce_svn } };
}

function measure({ tee, report }: Quote): Measured {
  if (tee === 'sgx') return { kind: 'sgx', launch_digest: report.mr_enclave };
  return {
    kind: 'tdx',
    launch_digest: report.mr_td,
    rtmrs: [report.rt_mr0, report.rt_mr1, report.rt_mr2, report.rt_mr3],
  };
}

export interface QuoteExtras {
  logs?: EventLog[];
  paravisor?: boolean;
}

async function verifyQuote(quote: Quote, extras: QuoteExtras, context: VerifyContext): Promise<Proven> {
  const { list, eventLog } = context;
  const chain = await authenticate(quote, context);
  await list.check('certificate-dates', () => requireChainCurrent(chain, context.at));
  await list.check('qe-vendor', () => {
    const vendor = quote.header.qe_vendor_id;
    return vendor === INTEL_QE_VENDOR ? 'Intel' : fail('unsupported', `the QE vendor ${vendor} is not Intel`);
  });
  const tcb = await appraise(quote, chain, context);
  if (quote.tee === 'sgx') await checkEnclave(quote.report, context);
  else await checkTd(quote.report, extras.paravisor ?? false, context);

  const measured = measure(quote);
  const fields: EvidenceFields = {
    ...fieldsOf(quote, chain.leaf),
    ...(tcb && { tcb_evaluation_data_number: tcb.evaluation }),
  };
  const platformData: EvidenceFields = { ...fields };
  const booted: Proven['events'] = {};
  for (const log of [...(extras.logs ?? []), ...(eventLog ? [parseEventLog(eventLog)] : [])]) {
    if (!(await list.check('event-log', () => replay(log, measured.rtmrs ?? [])))) continue;
    Object.assign(booted, bootDigests(log));
    const events = log.events.flatMap(({ runtime }) =>
      runtime ? { name: runtime.name, payload: runtime.payload } : [],
    );
    if (events.length === 0) continue;
    platformData.events = events;
    fields.events = singleEvents(events);
  }

  const reportData = asHex(quote.report.report_data, 'report_data');
  const [initData, level] =
    quote.tee === 'tdx'
      ? [quote.report.mr_config_id, { type: 'Tdx', tcb_svn: quote.report.tee_tcb_svn }]
      : [quote.report.config_id, { type: 'Sgx', cpu_svn: quote.report.cpu_svn, isv_svn: quote.report.isv_svn }];
  return {
    claims: {
      launch_digest: measured.launch_digest,
      report_data: quote.report.report_data,
      signed_data: toHex(trimZeros(reportData)),
      init_data: initData,
      tcb: level,
      platform_data: platformData,
    },
    fields,
    measured: [measured],
    events: booted,
    chains: [chain],
    reportData,
    bindsInitData: (expected) => equalPadded(expected, asHex(initData, 'init data')),
    tcb,
  };
}

export function quoteEvidence(bytes: Uint8Array, extras: QuoteExtras = {}): Evidence {
  const quote = parseQuote(bytes);
  return {
    platform: quote.tee,
    cpu: { vendor: 'intel', quote },
    trailing: !isPadding(bytes.subarray(quote.size)),
    inspect: () => fieldsOf(quote, embeddedChain(quote)?.[0]),
    verify: (context) => verifyQuote(quote, extras, context),
  };
}

/** For containers that promise TDX. */
export function tdxEvidence(bytes: Uint8Array, extras?: QuoteExtras): Evidence {
  const evidence = quoteEvidence(bytes, extras);
  return evidence.platform === 'tdx' ? evidence : malformed('expected a TDX quote, found an SGX quote');
}

/** A quote, with the event logs that came beside it. Without a log it may be SGX's, unless `onlyTdx` is set. */
export function tdxWithLogs(blob: Uint8Array, beside: Members, onlyTdx = false): Evidence {
  const { cc_eventlog: boot, event_log: dstack } = beside.take('cc_eventlog', 'event_log');
  const logs = [];
  if (boot) logs.push(parseCcel(asBase64(boot, 'cc_eventlog')));
  if (dstack) logs.push(parseDstackLog(dstack));
  return onlyTdx || logs.length > 0 ? tdxEvidence(blob, { logs }) : quoteEvidence(blob);
}
