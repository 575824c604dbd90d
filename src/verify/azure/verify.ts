/** Azure: the CPU signs the paravisor's claims, they name the vTPM's key, and that key signs the nonce and PCRs. */

import { concat, equalBytes, toHex } from '../../util/bytes.ts';
import { isObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { digest, type Scheme, verifySignature } from '../core/crypto.ts';
import { equalPadded, trimZeros } from '../core/cursor.ts';
import { fail, malformed } from '../core/fail.ts';
import { asArray, asBase64, asBlob, asByteList, asHex } from '../core/json.ts';
import type { Evidence, EvidenceFields, Proven, VerifyContext } from '../evidence.ts';
import type { Members } from '../input/members.ts';
import { tdxEvidence } from '../intel/verify.ts';
import { snpEvidence } from '../snp/verify.ts';
import { readBundles } from '../x509/bundle.ts';
import { type HclReport, parseHclReport, VM_SETTINGS } from './hcl.ts';
import { parseTpmQuote, type TpmQuote } from './tpm-quote.ts';

const RS256: Scheme = { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' };
const INIT_DATA_PCR = 8;

export interface AzureParts {
  hclReport: Uint8Array;
  /** `message`, `signature` and `pcrs`, as hex or as lists of numbers. */
  tpmQuote: Members;
  vcek?: Uint8Array;
  tdQuote?: Uint8Array;
  /** What the paravisor's `user-data` claim holds, if the guest wrote one: the TPM quote's nonce, or 64 bytes that start with it. */
  userData?: 'nonce' | 'longer';
}

interface Vtpm {
  userData: AzureParts['userData'];
  hcl: HclReport;
  message: Uint8Array;
  signature: Uint8Array;
  quote: TpmQuote;
  pcrs: Uint8Array[];
}

function hclFields({ claims }: HclReport): EvidenceFields {
  const settings = isObject(claims['vm-configuration']) ? claims['vm-configuration'] : {};
  const named = Object.entries(VM_SETTINGS).map(([name, key]) => [name, settings[key]]);
  return { vm_configuration: { ...Object.fromEntries(named), vm_unique_id: settings.vmUniqueId } };
}

function fieldsOf({ hcl, quote, pcrs }: Vtpm): EvidenceFields & { pcrs: Record<string, string> } {
  return { ...hclFields(hcl), nonce: toHex(quote.nonce), pcrs: Object.fromEntries(pcrs.map(toHex).entries()) };
}

async function checkPcrs({ quote, pcrs }: Vtpm): Promise<string> {
  // Values outside the selection are unsigned, and a shifted selection would pass one PCR off as another.
  if (pcrs.length === 0 || quote.selected.join() !== [...pcrs.keys()].join()) {
    fail('binding-mismatch', `the TPM quote selects PCRs [${quote.selected}], but ${pcrs.length} values came with it`);
  }
  if (!equalBytes(await digest('SHA-256', concat(...pcrs)), quote.pcrDigest)) {
    fail('binding-mismatch', "the PCR values do not match the TPM quote's digest");
  }
  return `${pcrs.length} PCRs match the quote's digest`;
}

function userDataOf({ hcl }: Vtpm): Uint8Array {
  return asHex(hcl.claims['user-data'], 'user-data in the HCL claims', 64);
}

/** The nonce still counts, because it alone dates the PCRs. */
async function bindsUserData(vtpm: Vtpm, expected: Uint8Array): Promise<boolean> {
  const { nonce } = vtpm.quote;
  if (equalPadded(expected, nonce)) return true;
  return equalPadded(expected, userDataOf(vtpm)) && equalPadded(expected.subarray(0, 32), nonce);
}

async function verifyAzure(hardware: Evidence, vtpm: Vtpm, context: VerifyContext): Promise<Proven> {
  const { list } = context;
  const { hcl, quote, pcrs } = vtpm;
  const cpu = await hardware.verify(context);
  await list.require(
    'hcl-claims',
    async () =>
      equalPadded(await digest(hcl.hash, hcl.claimBytes), cpu.reportData) ||
      fail('binding-mismatch', "the hardware's report data is not the hash of the HCL claims"),
    () => "bound by the hardware's report data",
  );
  await list.require(
    'tpm-signature',
    async () =>
      (await verifySignature({ jwk: hcl.key }, RS256, vtpm.signature, vtpm.message)) ||
      fail('bad-signature', 'the TPM quote is not signed by the key in the HCL claims'),
    () => 'signed by the key in the HCL claims',
  );
  await list.require('tpm-pcrs', () => checkPcrs(vtpm), String);
  if (vtpm.userData === 'nonce') {
    await list.check('hcl-user-data', () =>
      equalPadded(userDataOf(vtpm), quote.nonce)
        ? "the claim is the TPM quote's nonce"
        : fail('binding-mismatch', "the user-data claim is not the TPM quote's nonce"),
    );
  }

  const fields = fieldsOf(vtpm);
  const numbered = pcrs.map((pcr, index) => [`pcr${String(index).padStart(2, '0')}`, toHex(pcr)]);
  const tpm = { ...Object.fromEntries(numbered), nonce: fields.nonce };
  return {
    ...cpu,
    claims: {
      ...cpu.claims,
      signed_data: toHex(trimZeros(quote.nonce)),
      platform_data: { ...cpu.claims.platform_data, ...hclFields(hcl), tpm },
    },
    fields: { ...cpu.fields, ...fields },
    measured: cpu.measured.map((measured) => ({ ...measured, kind: `az-${hcl.tee}`, pcrs: fields.pcrs })),
    reportData: quote.nonce,
    ...(vtpm.userData === 'longer' && { bindsReportData: (expected) => bindsUserData(vtpm, expected) }),
    digestBytes: 32,
    // As in attestation-rs, the guest extends one PCR with a 32-byte digest of its init data.
    bindsInitData: async (expected) =>
      expected.length === 32 &&
      toHex(await digest('SHA-256', concat(new Uint8Array(32), expected))) === fields.pcrs[INIT_DATA_PCR],
  };
}

/** Trustee's first form and Flashbots' have lists of numbers where the others have text. */
function listOr(decode: typeof asHex): typeof asHex {
  return (value, what, size) => (Array.isArray(value) ? asByteList : decode)(value, what, size);
}

/** Reads the evidence object of attestation-rs and Trustee, for Azure SNP or TDX. */
export function readAzure(members: Members): Evidence {
  const version = members.read('version', (value) => value ?? 1);
  if (version !== 1 && version !== 2) fail('unsupported', `Azure evidence version ${quoted(version)} is not supported`);
  const hclReport = members.read('hcl_report', asBlob);
  const isSnp = parseHclReport(hclReport).tee === 'snp';
  return azureEvidence({
    hclReport,
    tpmQuote: members.enter('tpm_quote'),
    ...(isSnp ? { vcek: members.optional('vcek', asBase64) } : { tdQuote: members.read('td_quote', asBlob) }),
    userData: version === 2 ? 'nonce' : undefined,
  });
}

export function azureEvidence({ hclReport, tpmQuote, vcek, tdQuote, userData }: AzureParts): Evidence {
  const hcl = parseHclReport(hclReport);
  const asBytes = listOr(asHex);
  const message = tpmQuote.read('message', asBytes);
  const vtpm: Vtpm = {
    hcl,
    userData,
    message,
    signature: tpmQuote.read('signature', asBytes),
    quote: parseTpmQuote(message),
    pcrs: tpmQuote.read('pcrs', (pcrs, what) => asArray(pcrs, what, 24).map((pcr) => asBytes(pcr, 'a PCR', 32))),
  };
  if (hcl.tee === 'snp' && tdQuote) malformed('the HCL report is from SEV-SNP, but a TDX quote came with it');
  const hardware =
    hcl.tee === 'snp'
      ? snpEvidence(hcl.hardwareReport, { bundle: readBundles(vcek ? [vcek] : []) })
      : tdxEvidence(tdQuote ?? malformed('the HCL report is from TDX, but no quote came with it'), { paravisor: true });
  return {
    platform: `az-${hcl.tee}`,
    cpu: hardware.cpu,
    trailing: hardware.trailing,
    inspect: () => ({ ...hardware.inspect(), ...fieldsOf(vtpm) }),
    verify: (context) => verifyAzure(hardware, vtpm, context),
  };
}

/** An HCL report alone can be read, but it dates from boot and proves no nonce. */
export function hclEvidence(bytes: Uint8Array): Evidence {
  const hcl = parseHclReport(bytes);
  return {
    platform: `az-${hcl.tee}`,
    inspect: () => ({
      ...(hcl.tee === 'snp' && snpEvidence(hcl.hardwareReport).inspect()),
      ...hclFields(hcl),
      hcl_claims: hcl.claims,
    }),
    verify: () => fail('unsupported', 'an HCL report needs its TPM quote; verify the whole Azure evidence object'),
  };
}
