/** What the gate says about itself in a document's `data`. */
import { readPcrs } from '../../../attest/devices/tpm/pcrs.ts';
import { readSecureBoot } from '../../../attest/host/secure-boot.ts';
import type { Identity } from '../../../certs/identity.ts';
import type { Config } from '../../../config/schema.ts';
import { VERSION } from '../../../disk/package.ts';
import type { PlatformLabel } from '../../../verify/types.ts';
import type { State, TlsStatement } from '../state.ts';

export function tlsStatement(identity: Identity | undefined): TlsStatement {
  if (!identity) return {};
  return {
    public: identity.fingerprint,
    spki: identity.spki,
    key_origin: identity.origin,
    key_stored: identity.stored,
  };
}

export interface Provenance {
  buildInfo?: Record<string, unknown>;
  endorsementUrls: string[];
}

/** The members that do not depend on who asks. PCRs are read anew for each document. */
export async function describeMachine(
  { attestation, 'behind-envoy': behindEnvoy }: Config,
  platform: PlatformLabel,
  { buildInfo, endorsementUrls }: Provenance,
  { hpke, receiptKey }: State,
  locked: object | undefined,
): Promise<() => Promise<Record<string, unknown>>> {
  const root = attestation['device-root'];
  // An enclave has no UEFI firmware; its PCRs cover the boot.
  const secureBoot = platform === 'nitro' ? undefined : await readSecureBoot({ root });
  if (attestation['require-secure-boot'] && platform !== 'nitro' && !secureBoot) {
    throw new Error(
      `Secure Boot is required, but it is ${secureBoot === false ? 'off' : 'not reported by this machine'}`,
    );
  }
  const variables = attestation['user-data'];
  const fixed = {
    build_info: buildInfo,
    endorsements: endorsementUrls.length > 0 ? endorsementUrls : undefined,
    user_data:
      variables.length > 0
        ? { env: Object.fromEntries(variables.map((name) => [name, process.env[name]])) }
        : undefined,
    secure_boot: secureBoot,
    hpke_key: hpke.publicKey.toString('hex'),
    receipt_key: receiptKey?.id,
    version: VERSION,
    // Tells clients of a cloud whose launch digest leaves out the kernel, which no signature shows.
    platform,
    // Tells clients that this gate cannot bind evidence to a connection.
    behind_envoy: behindEnvoy || undefined,
    locked,
  };
  const { tpm: algorithm } = attestation;
  // Nitro's evidence carries signed PCRs of its own.
  if (algorithm === 'off' || platform.startsWith('nitro')) return async () => fixed;
  return async () => ({ ...fixed, tpm: await readPcrs(algorithm, { root }) });
}
