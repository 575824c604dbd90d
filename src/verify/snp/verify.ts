import { concat, equalBytes, toHex } from '../../util/bytes.ts';
import { digest, ES384, verifySignature } from '../core/crypto.ts';
import { equalPadded, isZero, trimZeros } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { fieldOf } from '../core/layout.ts';
import { isCurrent } from '../core/time.ts';
import type { Evidence, Proven, VerifyContext } from '../evidence.ts';
import { type Bundle, mergeBundles } from '../x509/bundle.ts';
import { type Certificate, commonName } from '../x509/certificate.ts';
import { buildChain, type Chain, type ChainMember, describeChain, requireChainCurrent } from '../x509/chain.ts';
import { requireNotRevoked } from '../x509/crl.ts';
import { AMD_ANCHORS } from './anchors.ts';
import {
  certifiedChipId,
  certifiedProduct,
  fitsReport,
  hasChipId,
  hasSimulatedChipId,
  isSigner,
  matchesChip,
  productIn,
  providerOf,
  signerOf,
  tcbDifferences,
} from './certificates.ts';
import { shortfallsOf } from './floors.ts';
import { checkGuest } from './guest.ts';
import { parseSnpReport, REPORT, REPORT_SIZE, SIGNED_SIZE, type SnpReport } from './report.ts';
import { readAttached } from './table.ts';

const ECDSA_P384_SHA384 = 1;
const MAX_SIGNERS_TRIED = 8;

async function signedReport(certificate: Certificate, { bytes }: SnpReport): Promise<boolean> {
  // r and s are little-endian and padded to 72 bytes. The padding is unsigned, so it must be zero.
  const [r, s] = [bytes.subarray(SIGNED_SIZE, SIGNED_SIZE + 72), bytes.subarray(SIGNED_SIZE + 72)];
  if (!isZero(r.subarray(48)) || !isZero(s.subarray(48))) return false;
  const signature = concat(r.subarray(0, 48).toReversed(), s.subarray(0, 48).toReversed());
  return verifySignature(certificate, ES384, signature, bytes.subarray(0, SIGNED_SIZE));
}

/** A folder of certificates may serve many chips, regions and years, so the likeliest are tried first. */
async function findSigner(report: SnpReport, { certificates }: Bundle, context: VerifyContext): Promise<Certificate> {
  if (report.fields.signature_algo !== ECDSA_P384_SHA384) {
    fail('unsupported', `the report's signature algorithm ${report.fields.signature_algo} is not supported`);
  }
  const signer = signerOf(report);
  const rank = (certificate: Certificate): number =>
    2 * Number(fitsReport(certificate, report)) + Number(isCurrent(certificate, context.at));
  const candidates = certificates.filter((certificate) => isSigner(certificate, signer));
  for (const candidate of candidates.sort((a, b) => rank(b) - rank(a)).slice(0, MAX_SIGNERS_TRIED)) {
    if (await signedReport(candidate, report)) return candidate;
  }
  if (hasSimulatedChipId(report) && candidates.length === 0 && !context.trust.allowSimulated) {
    fail('simulated', 'the report is simulated and proves nothing; --allow-simulated and its certificates accept it');
  }
  const fitting = candidates.some((candidate) => fitsReport(candidate, report));
  if (candidates.length === 0 || (context.outage && !fitting))
    fail('collateral-unavailable', `no ${signer} for this report`, { remedy: 'certificate' });
  const hint = fitting ? '' : ', which is for another chip or TCB';
  return fail('bad-signature', `the report is not signed by the ${signer} that was supplied${hint}`);
}

async function buildAmdChain(
  leaf: Certificate,
  report: SnpReport,
  pool: ChainMember[],
  context: VerifyContext,
): Promise<Chain> {
  const chain = await buildChain(leaf, pool, AMD_ANCHORS, context.trust);
  const signer = signerOf(report);
  if (chain.members.length !== 3 || commonName(leaf.issuer).includes('VLEK') !== (signer === 'VLEK')) {
    fail('untrusted-root', `a ${signer} must be issued by ${signer === 'VLEK' ? 'an ASVK' : 'an ASK'} under an ARK`);
  }
  return chain;
}

function checkIdentity(leaf: Certificate, report: SnpReport, issuedFor: string | undefined): string {
  const { product } = report.fields;
  for (const named of [issuedFor, certifiedProduct(leaf)]) {
    if (named && named !== product) fail('binding-mismatch', `the report is from ${product}, its key from ${named}`);
  }
  if (!matchesChip(leaf, report)) fail('binding-mismatch', "the VCEK is for another chip than the report's");
  if (signerOf(report) === 'VLEK') return `${product}, keyed for ${providerOf(leaf)}`;
  return hasChipId(report) ? `${product}, with the chip id of the VCEK` : `${product}, with the chip id masked`;
}

async function verifySnp(unverified: SnpReport, own: Bundle, context: VerifyContext): Promise<Proven> {
  const { list, at } = context;
  const bundle = mergeBundles(own, context.bundle);
  const leaf = await list.require(
    'report-signature',
    () => findSigner(unverified, bundle, context),
    () => `SEV-SNP report version ${unverified.fields.version}, signed by a ${signerOf(unverified)}`,
  );
  const build = (): Promise<Chain> => buildAmdChain(leaf, unverified, bundle.certificates, context);
  const chain = await list.require('certificate-chain', build, describeChain);
  const issuedFor = productIn(commonName(leaf.issuer));
  const report = unverified.fields.cpuid ? unverified : parseSnpReport(unverified.bytes, issuedFor);
  const { bytes, fields } = report;

  await list.check('certificate-dates', () => requireChainCurrent(chain, at));
  if (context.skip.includes('revocation')) list.skip('revocation', 'skipped on request');
  else {
    await list.check('revocation', async () => {
      await requireNotRevoked(chain.members.slice(0, -1), chain.root, bundle.crls, context);
      return `not on the CRL of ${commonName(chain.root.subject)}`;
    });
  }
  const identified = await list.check('chip-identity', () => checkIdentity(leaf, report, issuedFor));
  await list.check('reported-tcb', () => {
    const differences = tcbDifferences(leaf, report);
    if (differences.length > 0) fail('tcb-rejected', `the TCB is not the certified one: ${differences.join('; ')}`);
    const levels = Object.entries(fields.reported_tcb).map(([name, level]) => `${name} ${level}`);
    return `as certified: ${levels.join('; ')}`;
  });
  await checkGuest(report, context);

  const reportData = fieldOf(bytes, REPORT.report_data);
  const provider = providerOf(leaf);
  const all = provider ? { ...fields, csp_id: provider } : fields;
  return {
    claims: {
      launch_digest: fields.measurement,
      report_data: fields.report_data,
      signed_data: toHex(trimZeros(reportData)),
      init_data: fields.host_data,
      tcb: { type: 'Snp', ...fields.reported_tcb },
      platform_data: all,
    },
    fields: all,
    // A host that masks the chip id cannot hide the one in the VCEK. A VLEK has none.
    masked: hasChipId(report) ? {} : { chip_id: certifiedChipId(leaf) },
    measured: [{ kind: 'sevsnp', launch_digest: fields.measurement }],
    chains: [chain],
    reportData,
    bindsInitData: (expected) => equalPadded(expected, fieldOf(bytes, REPORT.host_data)),
    // Which floors apply depends on the product.
    shortfalls: identified ? shortfallsOf(fields, context.floorsAt ?? at) : undefined,
  };
}

/** An SVSM signs SHA-512(nonce‖manifest) at VMPL 0, so the manifest is proven only along with a known nonce. */
function withManifest(proven: Proven, manifest: Uint8Array, { list }: VerifyContext): Proven {
  if (proven.fields.vmpl === 0) list.pass('svsm', 'from VMPL 0; the manifest is proven once the report data is');
  else list.fail('svsm', 'policy-violation', 'a service manifest needs a report from VMPL 0');
  return {
    ...proven,
    async bindsReportData(expected: Uint8Array): Promise<boolean> {
      const nonce = concat(expected, new Uint8Array(64 - expected.length));
      const bound = equalBytes(await digest('SHA-512', concat(nonce, manifest)), proven.reportData);
      if (bound) proven.fields.svsm_manifest = toHex(manifest);
      return bound;
    },
  };
}

/** `blob` is a report, with or without certificates after it. */
export function snpEvidence(blob: Uint8Array, extras: { bundle?: Bundle; manifest?: Uint8Array } = {}): Evidence {
  const report = parseSnpReport(blob.subarray(0, REPORT_SIZE));
  const { bundle: table, trailing } = readAttached(blob.subarray(REPORT_SIZE));
  const bundle = extras.bundle ? mergeBundles(table, extras.bundle) : table;
  const { manifest } = extras;
  if (manifest?.length === 0) malformed('the service manifest is empty');
  return {
    platform: 'snp',
    cpu: { vendor: 'amd', report, bundle },
    trailing,
    inspect: () => ({ ...report.fields, ...(manifest && { svsm_manifest: toHex(manifest) }) }),
    async verify(context: VerifyContext): Promise<Proven> {
      const proven = await verifySnp(report, bundle, context);
      return manifest ? withManifest(proven, manifest, context) : proven;
    },
  };
}
