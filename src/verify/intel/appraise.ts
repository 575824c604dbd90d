/** The checks that need Intel's collateral: revocation and the TCB. */
import { ES256, verifySignature } from '../core/crypto.ts';
import { attempt, fail } from '../core/fail.ts';
import { asHex } from '../core/json.ts';
import { requireCurrent } from '../core/time.ts';
import type { VerifyContext } from '../evidence.ts';
import type { IntelCollateral } from '../types.ts';
import { readCommentedPem } from '../x509/bundle.ts';
import { type Certificate, commonName } from '../x509/certificate.ts';
import { buildPresentedChain, type Chain, requireChainCurrent } from '../x509/chain.ts';
import { type Crl, requireNotRevoked } from '../x509/crl.ts';
import {
  evaluationsOf,
  isFor,
  isFresh,
  parseHexCrl,
  parseQeIdentity,
  parseTcbInfo,
  type Statement,
  type TcbStanding,
} from './collateral.ts';
import { byEvaluation, type Evaluations } from './floors.ts';
import { pckOf } from './pck.ts';
import type { Quote, TdReport } from './quote.ts';
import { combine, moduleStanding, platformStanding, qeStanding, sinceLaunch } from './tcb.ts';

export interface TcbAppraisal extends TcbStanding {
  evaluation: number;
  evaluations: Evaluations;
}

const REFUSED_BY_DEFAULT = /^(OutOfDate|Revoked|TDRelaunchAdvised)/;

/** The collateral with the highest evaluation on offer. One that does not fit is still returned, so that the checks can say why. */
function choose(quote: Quote, chain: Chain, { intel, at, outage }: VerifyContext): IntelCollateral | undefined {
  const fitting = intel.filter((collateral) => isFor(collateral, quote.tee, pckOf(chain.leaf)));
  const [newest] = fitting
    .filter((one) => isFresh(one, at))
    .sort((a, b) => byEvaluation(evaluationsOf(a), evaluationsOf(b)));
  return newest ?? (outage ? undefined : (fitting[0] ?? intel[0]));
}

function crlsOf(collateral: IntelCollateral | undefined, { bundle, intel }: VerifyContext): Crl[] {
  const chosen = collateral ? [parseHexCrl(collateral.root_ca_crl), parseHexCrl(collateral.pck_crl)] : [];
  const others = intel.flatMap((other) => attempt(() => [other.root_ca_crl, other.pck_crl].map(parseHexCrl)) ?? []);
  return [...new Set([...chosen, ...others, ...bundle.crls])];
}

async function requireChainNotRevoked({ members }: Chain, crls: Crl[], context: VerifyContext): Promise<void> {
  for (const [index, issuer] of members.slice(1).entries()) {
    await requireNotRevoked(members.slice(index, index + 1), issuer, crls, context);
  }
}

/** A statement is shared by its text and a certificate by its bytes, so a signature that held once always will. */
const checked = new WeakMap<Statement, { signer: Certificate; signature: string }>();

async function authenticate(
  statement: Statement,
  part: 'tcb_info' | 'qe_identity',
  collateral: IntelCollateral,
  pckChain: Chain,
  context: VerifyContext,
): Promise<void> {
  const what = part === 'tcb_info' ? 'the TCB info' : 'the QE identity';
  const { certificates } = readCommentedPem(collateral[`${part}_issuer_chain`]);
  const chain = await buildPresentedChain(certificates, [], { ...context.trust, roots: [pckChain.root] });
  // Every platform holds a key under the same root, so the signer's place and name both matter.
  if (chain.members.length !== 2 || !commonName(chain.leaf.subject).includes('TCB Signing')) {
    fail('untrusted-root', `${what} is signed by ${commonName(chain.leaf.subject)}, not by the TCB signing key`);
  }
  const signature = collateral[`${part}_signature`];
  const known = checked.get(statement);
  if (known?.signer !== chain.leaf || known.signature !== signature) {
    const valid = await verifySignature(chain.leaf, ES256, asHex(signature, `${part}_signature`), statement.bytes);
    if (!valid) fail('bad-signature', `the signature of ${what} is not valid`);
    checked.set(statement, { signer: chain.leaf, signature });
  }
  requireChainCurrent(chain, context.at);
  requireCurrent(statement, context.at, what);
  if (context.skip.includes('revocation')) return;
  await requireChainNotRevoked(chain, crlsOf(collateral, context), context);
}

function requireSame(what: string, found: string, expected: string): void {
  if (found !== expected) fail('binding-mismatch', `the collateral is for the ${what} ${found}, not ${expected}`);
}

/** A policy that accepts a TD as it was launched also accepts it once the machine under it has been updated. */
function requireAccepted({ status, advisories }: TcbStanding, atLaunch: string, { policy }: VerifyContext): string {
  const accepted = policy['tcb-status'];
  const text = advisories.length > 0 ? `${status} (${advisories.join(', ')})` : status;
  const names = status.startsWith('TDRelaunch') ? [status, atLaunch] : [status];
  if (accepted ? names.some((name) => accepted.includes(name)) : !REFUSED_BY_DEFAULT.test(status)) return text;
  return fail('tcb-rejected', `the TCB status is ${text}${accepted ? `; accepted: ${accepted.join(', ')}` : ''}`);
}

async function appraiseTcb(
  quote: Quote,
  chain: Chain,
  collateral: IntelCollateral,
  context: VerifyContext,
): Promise<TcbAppraisal | undefined> {
  const { list } = context;
  const pck = pckOf(chain.leaf);
  const genuine = [
    await list.check('tcb-info', async () => {
      const info = parseTcbInfo(collateral.tcb_info);
      await authenticate(info, 'tcb_info', collateral, chain, context);
      requireSame('TEE', info.id, quote.tee.toUpperCase());
      requireSame('FMSPC', info.fmspc, pck.fmspc);
      requireSame('PCE id', info.pceId, pck.pce_id);
      return `signed and current for FMSPC ${info.fmspc}, evaluation ${info.evaluation}`;
    }),
    await list.check('qe-identity', async () => {
      const identity = parseQeIdentity(collateral.qe_identity);
      await authenticate(identity, 'qe_identity', collateral, chain, context);
      requireSame('enclave', identity.id, quote.tee === 'tdx' ? 'TD_QE' : 'QE');
      return `signed and current for ${identity.id}, evaluation ${identity.evaluation}`;
    }),
  ];
  if (genuine.includes(false)) return undefined;

  const [info, identity] = [parseTcbInfo(collateral.tcb_info), parseQeIdentity(collateral.qe_identity)];
  const td = quote.tee === 'tdx' ? quote.report : undefined;
  const parts: TcbStanding[] = [];
  const place = (name: string, find: () => TcbStanding | undefined): Promise<boolean> =>
    list.check(name, () => {
      const found = find();
      if (found) parts.push(found);
      return found?.status ?? "Intel's, with no levels of its own";
    });
  const placed = [
    await place('platform-tcb', () => platformStanding(pck, info, td?.tee_tcb_svn)),
    !td || (await place('tdx-module', () => moduleStanding(td, info, td.tee_tcb_svn))),
    await place('quoting-enclave', () => qeStanding(quote.qe.report, identity)),
  ];
  if (placed.includes(false)) return undefined;
  const launch = combine(parts);
  const combined = { ...launch };
  // A TDX 1.5 body also has the level that is running now, which differs once the module has been updated.
  const running = td?.tee_tcb_svn2;
  const placeRunning = (svn: string, report: TdReport): string => {
    const now = [
      platformStanding(pck, info, svn),
      moduleStanding(report, info, svn),
      qeStanding(quote.qe.report, identity),
    ];
    const current = combine(now.filter((part) => part !== undefined));
    Object.assign(combined, sinceLaunch(launch, current));
    return current.status;
  };
  if (td && running && !(await list.check('current-tcb', () => placeRunning(running, td)))) return undefined;
  await list.check('tcb-status', () => requireAccepted(combined, launch.status, context));
  return {
    ...combined,
    evaluation: Math.min(info.evaluation, identity.evaluation),
    evaluations: evaluationsOf(collateral),
  };
}

/** A receipt may be judged as of its host's time, because something else has expired. Current collateral still counts. */
function preferCurrent(quote: Quote, chain: Chain, context: VerifyContext): VerifyContext {
  const { at, floorsAt = at } = context;
  const isUsable = (one: IntelCollateral): boolean =>
    isFor(one, quote.tee, pckOf(chain.leaf)) && isFresh(one, floorsAt);
  return floorsAt !== at && context.intel.some(isUsable) ? { ...context, at: floorsAt } : context;
}

export async function appraise(quote: Quote, chain: Chain, given: VerifyContext): Promise<TcbAppraisal | undefined> {
  const context = preferCurrent(quote, chain, given);
  const { list, skip, policy } = context;
  const collateral = choose(quote, chain, context);
  if (skip.includes('revocation')) list.skip('revocation', 'skipped on request');
  else {
    await list.check('revocation', async () => {
      await requireChainNotRevoked(chain, crlsOf(collateral, context), context);
      return 'on neither the PCK CRL nor the root CRL';
    });
  }
  if (!skip.includes('tcb')) {
    if (collateral) return appraiseTcb(quote, chain, collateral, context);
    const cause = `no TCB info for FMSPC ${pckOf(chain.leaf).fmspc}`;
    list.fail('tcb-status', 'collateral-unavailable', cause, { remedy: 'collateral' });
  } else if (policy['tcb-status'] || policy['deny-advisories']?.length) {
    list.fail('tcb-status', 'collateral-unavailable', 'the policy restricts the TCB, whose check was skipped');
  } else list.skip('tcb-status', 'skipped on request');
  return undefined;
}
