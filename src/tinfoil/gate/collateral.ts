/** The gate's stapled collateral as the entries of a v3 document. What the gate does not hold is left out. */

import { isTooNew } from '../../attest/formats/describe.ts';
import { toBase64 } from '../../util/bytes.ts';
import { toPem } from '../../util/pem.ts';
import { readReport } from '../../verify/input/binary.ts';
import { embeddedChain, pckOf } from '../../verify/intel/pck.ts';
import type { Quote } from '../../verify/intel/quote.ts';
import { fitsReport, isSigner, signerOf } from '../../verify/snp/certificates.ts';
import type { SnpReport } from '../../verify/snp/report.ts';
import type { EvidenceEntry, IntelCollateral, StapledCollateral } from '../../verify/types.ts';
import { type Bundle, mergeBundles, readBundles } from '../../verify/x509/bundle.ts';
import type { Certificate } from '../../verify/x509/certificate.ts';
import { TINFOIL } from '../names.ts';

/** Tinfoil's verifier finds each reply by Intel's own URL, whichever mirror it came from. */
const PCS = 'https://api.trustedservices.intel.com';
const ROOT_CRL = 'https://certificates.trustedservices.intel.com/IntelSGXRootCA.der';

function entry(id: string, format: string, data: object): object {
  return { id, role: 'endorsement', format: `${TINFOIL}/collateral/${format}/v1`, subjects: ['cpu'], data };
}

function amdEntries(report: SnpReport, { certificates, crls }: Bundle): object[] {
  const leaf = certificates.find((one) => isSigner(one, signerOf(report)) && fitsReport(one, report));
  if (!leaf) return [];
  const issuerOf = (child?: Certificate): Certificate | undefined =>
    certificates.find(({ subject }) => subject === child?.issuer);
  const ask = issuerOf(leaf);
  const chain = [ask, issuerOf(ask)].map((issuer) => (issuer ? toPem(issuer.der) : '')).join('');
  const [crl] = crls.toSorted((a, b) => b.notBefore - a.notBefore);
  return [
    entry('cpu-endorsement', 'amd-vcek', { vcek_der_base64: toBase64(leaf.der), cert_chain_pem: chain }),
    ...(crl ? [entry('cpu-crl', 'amd-crl', { crl_der_base64: toBase64(crl.der) })] : []),
  ];
}

function intelEntries(quote: Quote, held: IntelCollateral | undefined): object[] {
  const [pck] = embeddedChain(quote) ?? [];
  if (!held || !pck) return [];
  const { fmspc, ca } = pckOf(pck);
  const reply = (url: string, body: Buffer, chains: Record<string, string> = {}): object => ({
    url,
    headers: Object.fromEntries(Object.entries(chains).map(([name, pem]) => [name, [encodeURIComponent(pem)]])),
    body_base64: body.toString('base64'),
  });
  const signed = (name: string, text: string, signature: string): Buffer =>
    Buffer.from(`{"${name}":${text},"signature":"${signature}"}`);
  const responses = [
    reply(`${PCS}/tdx/certification/v4/tcb?fmspc=${fmspc}`, signed('tcbInfo', held.tcb_info, held.tcb_info_signature), {
      'Tcb-Info-Issuer-Chain': held.tcb_info_issuer_chain,
    }),
    reply(
      `${PCS}/tdx/certification/v4/qe/identity`,
      signed('enclaveIdentity', held.qe_identity, held.qe_identity_signature),
      { 'Sgx-Enclave-Identity-Issuer-Chain': held.qe_identity_issuer_chain },
    ),
    reply(`${PCS}/sgx/certification/v4/pckcrl?ca=${ca}&encoding=der`, Buffer.from(held.pck_crl, 'hex'), {
      'Sgx-Pck-Crl-Issuer-Chain': held.pck_crl_issuer_chain,
    }),
    reply(ROOT_CRL, Buffer.from(held.root_ca_crl, 'hex')),
  ];
  return [entry('cpu-endorsement', 'intel-pcs', { responses })];
}

export async function collateralEntries(evidence: EvidenceEntry, held: StapledCollateral): Promise<object[]> {
  // A report that is too new to read is still served, for clients that have a newer verifier.
  if (isTooNew(evidence)) return [];
  const { cpu } = readReport(evidence.kind === 'tdx' ? 'tdx' : 'snp', Buffer.from(evidence.blob, 'base64'));
  if (!cpu) return [];
  if (cpu.vendor === 'intel') return intelEntries(cpu.quote, held.intel);
  const stapled = readBundles((held.certs ?? []).map((text) => Buffer.from(text, 'base64')));
  return amdEntries(cpu.report, mergeBundles(stapled, cpu.bundle));
}
