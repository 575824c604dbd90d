import { toHex } from '../../util/bytes.ts';
import { binds } from '../binding/report-data.ts';
import { digest, ES384, verifySignature } from '../core/crypto.ts';
import { isPadding, trimZeros } from '../core/cursor.ts';
import { fail } from '../core/fail.ts';
import { asHex } from '../core/json.ts';
import type { Evidence, Proven, VerifyContext } from '../evidence.ts';
import { checkDebug } from '../policy/defaults.ts';
import { parseCertificate } from '../x509/certificate.ts';
import { buildPresentedChain, describeChain, requireChainCurrent } from '../x509/chain.ts';
import { AWS_ANCHORS } from './anchors.ts';
import { type NitroDocument, parseNitroDocument } from './document.ts';

/** AWS publishes no CRLs for these chains; their leaves last for hours. */
async function verifyNitro(document: NitroDocument, context: VerifyContext): Promise<Proven> {
  const { list } = context;
  const { fields, platform } = document;
  const chain = await list.require(
    'nitro-chain',
    () => buildPresentedChain(document.certificates.map(parseCertificate), AWS_ANCHORS, context.trust),
    describeChain,
  );
  await list.require(
    'nitro-signature',
    async () =>
      (await verifySignature(chain.leaf, ES384, document.signature, document.signed)) ||
      fail('bad-signature', 'the Nitro document is not signed by its certificate'),
    () => `signed for ${fields.module_id}`,
  );
  await list.check('nitro-dates', () => requireChainCurrent(chain, context.at));
  const launchDigest = fields.pcrs[0] ?? '';
  // An enclave in debug mode reports zeros for its image. A TPM's PCR0 is never zero once firmware has run.
  if (platform === 'nitro' || !/[^0]/.test(launchDigest)) checkDebug(!/[^0]/.test(launchDigest), context);

  const reportData = asHex(fields.nonce ?? '', 'nonce');
  return {
    claims: {
      launch_digest: launchDigest,
      report_data: toHex(reportData),
      signed_data: toHex(trimZeros(reportData)),
      init_data: '',
      tcb: { type: 'Nitro' },
      platform_data: fields,
    },
    fields,
    measured: [
      { kind: platform === 'nitro' ? 'nitronsm' : 'nitrotpm', launch_digest: launchDigest, pcrs: fields.pcrs },
    ],
    chains: [chain],
    reportData,
    bindsInitData: () => false,
    time: fields.timestamp,
  };
}

export function nitroEvidence(bytes: Uint8Array): Evidence {
  const document = parseNitroDocument(bytes);
  return {
    platform: document.platform,
    trailing: !isPadding(bytes.subarray(document.size)),
    inspect: () => document.fields,
    verify: (context) => verifyNitro(document, context),
  };
}

/** NitroTPM signs the caller's value, and SEV-SNP signs the SHA-512 of that whole document. */
export function chainedEvidence(tpmBytes: Uint8Array, snp: Evidence): Evidence {
  const nitro = nitroEvidence(tpmBytes);
  return {
    platform: 'nitro-tpm-snp',
    cpu: snp.cpu,
    trailing: nitro.trailing || snp.trailing,
    inspect: () => ({ ...nitro.inspect(), ...snp.inspect() }),
    async verify(context: VerifyContext): Promise<Proven> {
      const tpm = await nitro.verify(context);
      const cpu = await snp.verify(context);
      await context.list.require(
        'evidence-chain',
        async () =>
          (await binds(cpu, await digest('SHA-512', tpmBytes))) ||
          fail('binding-mismatch', 'the SEV-SNP report is not for this NitroTPM document'),
        () => 'the SEV-SNP report binds the NitroTPM document',
      );
      const platform_data = { ...tpm.fields, ...cpu.claims.platform_data };
      return {
        claims: { ...cpu.claims, signed_data: tpm.claims.signed_data, platform_data },
        fields: { ...tpm.fields, ...cpu.fields },
        masked: cpu.masked,
        shortfalls: cpu.shortfalls,
        measured: [...tpm.measured, ...cpu.measured],
        chains: [...cpu.chains, ...tpm.chains],
        reportData: tpm.reportData,
        bindsInitData: cpu.bindsInitData,
        time: tpm.time,
      };
    },
  };
}
