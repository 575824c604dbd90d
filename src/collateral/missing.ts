/** Works out what a piece of evidence still lacks, and fetches just that. */
import { isCurrent } from '../verify/core/time.ts';
import type { Supplies } from '../verify/evidence.ts';
import { INTEL_ANCHORS } from '../verify/intel/anchors.ts';
import { evaluationsOf, isFor, isFresh } from '../verify/intel/collateral.ts';
import { outdatedPart } from '../verify/intel/floors.ts';
import { embeddedChain, pckOf } from '../verify/intel/pck.ts';
import type { Quote } from '../verify/intel/quote.ts';
import { AMD_ANCHORS } from '../verify/snp/anchors.ts';
import {
  fitsReport,
  hasChipId,
  hasSimulatedChipId,
  isSigner,
  productIn,
  signerOf,
} from '../verify/snp/certificates.ts';
import type { SnpReport } from '../verify/snp/report.ts';
import type { IntelCollateral } from '../verify/types.ts';
import { readCommentedPem } from '../verify/x509/bundle.ts';
import { type Certificate, commonName } from '../verify/x509/certificate.ts';
import type { Kds } from './kds.ts';
import { type Pcs, PPID_SIZES } from './pcs.ts';
import { ServiceError } from './service.ts';

export interface CollateralSearch {
  have: Supplies;
  /** Receives each thing as it arrives, so that a later failure loses nothing. */
  found: Supplies;
  at: number;
  skip: string[];
  refresh?: boolean;
  /** Those of `have` that a server chose. Intel is asked in spite of them, but gets little time. */
  doubted?: IntelCollateral[];
}

/** A version 2 report does not say whether it is from Milan or Genoa. */
async function fetchVcek(kds: Kds, report: SnpReport): Promise<Certificate> {
  if (!hasChipId(report)) throw new Error('the host has masked the chip id, so only the host can supply the VCEK');
  const { product } = report.fields;
  if (product) return kds.vcek(report, product);
  return kds.vcek(report, 'Milan').catch((error: unknown) => {
    if (error instanceof ServiceError && [400, 404].includes(error.status)) return kds.vcek(report, 'Genoa');
    throw error;
  });
}

/** `isVendor` is false for a service that the caller named, which may know of simulated evidence. */
export async function supplyAmd(
  kds: Kds,
  isVendor: boolean,
  report: SnpReport,
  request: CollateralSearch,
): Promise<void> {
  const { have, found, at } = request;
  const signer = signerOf(report);
  const fitting = have.bundle.certificates.filter((known) => isSigner(known, signer) && fitsReport(known, report));
  const isAmds = ({ issuer }: Certificate): boolean => AMD_ANCHORS.some(({ subject }) => subject === issuer);
  if (isVendor && (hasSimulatedChipId(report) || (fitting.length > 0 && !fitting.some(isAmds)))) return;

  let leaf = fitting.find((known) => isCurrent(known, at)) ?? (signer === 'VLEK' ? fitting[0] : undefined);
  if (!leaf) {
    if (signer === 'VLEK') throw new Error('a VLEK comes only from the host, not from AMD');
    leaf = await fetchVcek(kds, report);
    found.bundle.certificates.push(leaf);
  }
  const { issuer } = leaf;
  const product = productIn(commonName(issuer)) ?? report.fields.product;
  if (!product) return;
  let intermediate = [...AMD_ANCHORS, ...have.bundle.certificates].find(({ subject }) => subject === issuer);
  if (!intermediate) {
    const chain = await kds.chain(product, signer);
    found.bundle.certificates.push(...chain);
    intermediate = chain[0];
  }
  const covered = have.bundle.crls.some((crl) => crl.issuer === intermediate?.issuer && isCurrent(crl, at));
  if (request.skip.includes('revocation') || (covered && !request.refresh)) return;
  found.bundle.crls.push(await kds.crl(product, signer, request.refresh));
}

export async function supplyIntel(pcs: Pcs, isVendor: boolean, quote: Quote, request: CollateralSearch): Promise<void> {
  const { have, found, at, skip, refresh, doubted } = request;
  const embedded = embeddedChain(quote);
  if (!embedded && !(quote.certification.type in PPID_SIZES)) return;
  const given = have.intel.find((collateral) => collateral.pck_certificate_chain)?.pck_certificate_chain;
  const pem = embedded ? undefined : (given ?? (await pcs.pckChain(quote)));
  const [leaf, ca] = embedded ?? readCommentedPem(pem ?? '').certificates;
  if (!leaf || (isVendor && !INTEL_ANCHORS.some(({ subject }) => subject === ca?.issuer))) return;

  const { fmspc, ca: issuer } = pckOf(leaf);
  const platform = { tee: quote.tee, fmspc, ca: issuer };
  const isRecent = (one: IntelCollateral): boolean => skip.includes('tcb') || !outdatedPart(evaluationsOf(one), at);
  const serves = (one: IntelCollateral): boolean =>
    !doubted?.includes(one) && isFor(one, quote.tee, platform) && isFresh(one, at) && isRecent(one);
  const wanted = !have.intel.some(serves) && !(skip.includes('tcb') && skip.includes('revocation'));
  if (!wanted && (embedded || given)) return;
  const collateral = await pcs.collateral(platform, { refresh, optional: doubted !== undefined });
  found.intel.push(pem ? { ...collateral, pck_certificate_chain: pem } : collateral);
}
