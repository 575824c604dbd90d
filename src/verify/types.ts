/** The verifier's inputs and results. */

import type { Receipt } from '../protocol/receipts.ts';

export type { Receipt } from '../protocol/receipts.ts';

/** Hardware that runs a guest. */
type MachinePlatform = 'snp' | 'tdx' | 'sgx' | 'az-snp' | 'az-tdx' | 'nitro' | 'nitro-tpm' | 'nitro-tpm-snp';

/** What signatures can prove. NVIDIA's evidence on its own proves devices, and no machine. */
export type Platform = MachinePlatform | 'nvidia-gpu' | 'nvidia-switch';

/** What an envelope or a machine may call itself. The extra labels have no proof of their own. */
export type PlatformLabel = MachinePlatform | 'gcp-snp' | 'gcp-tdx' | 'dstack';

/** A part of the software that a machine runs. Each is started by the one before it. */
export type Layer = 'firmware' | 'kernel' | 'workload';

/** The format of one entry in a list of evidence. */
export type EvidenceKind = 'sevsnp' | 'tdx' | 'nitronsm' | 'nitrotpm' | 'az-snp' | 'az-tdx';

/** One entry of an attestation document's `evidence`. */
export interface EvidenceEntry {
  kind: EvidenceKind;
  /**
   * Base64 of: an SNP report and its certificate table; a TDX quote; a Nitro COSE document;
   * or, for Azure, attestation-rs's evidence object as JSON.
   */
  blob: string;
  /** The blob's fields, for people to read. A verifier never trusts them. */
  data?: Record<string, unknown>;
  /** Base64 of the boot event log (CCEL). */
  cc_eventlog?: string;
  /** dstack's event log, as JSON text. */
  event_log?: string;
  vm_config?: string;
  /** Base64 of an SVSM service manifest. */
  manifest?: string;
}

/** Intel's collateral in dcap-qvl's JSON form: chains in PEM, CRLs and signatures in hex. */
export interface IntelCollateral {
  pck_crl_issuer_chain: string;
  root_ca_crl: string;
  pck_crl: string;
  tcb_info_issuer_chain: string;
  tcb_info: string;
  tcb_info_signature: string;
  qe_identity_issuer_chain: string;
  qe_identity: string;
  qe_identity_signature: string;
  /** For a quote that does not carry its own. */
  pck_certificate_chain?: string;
}

/** A document's `collateral` member. It is untrusted input like the rest. */
export interface StapledCollateral {
  /** Base64 DER certificates and CRLs. */
  certs?: string[];
  intel?: IntelCollateral;
}

/** One step of a verification, and how it ended. */
export interface Check {
  name: string;
  status: 'passed' | 'failed' | 'skipped';
  detail: string;
}

/** Who must have signed the golden measurements. */
export interface EndorsementPolicy {
  /** `owner/name` on GitHub, or a repository's URL. */
  repository: string;
  /** The workflow's path in the repository, such as `.github/workflows/release.yml`. */
  workflow: string;
  /** The exact URL of the OpenID provider that vouches for the run. Defaults to the forge's own. */
  issuer?: string;
  /** How long ago the workflow may last have signed, such as `7d`, by the log's time. Defaults to no limit. */
  'max-age'?: string | number;
}

/** With this key at least one GPU must be attested, and every GPU must be on each list that is given. */
export interface GpuPolicy {
  'min-count'?: number;
  /** Such as `550.90.07`. */
  'driver-versions'?: string[];
  /** Such as `96.00.9F.00.01`. */
  'vbios-versions'?: string[];
  /** Chips, such as `GH100`. */
  models?: string[];
}

/** A policy as written in a file, a config or a program. */
export interface Policy {
  platforms?: string[];
  measurements?: string[];
  'tcb-status'?: string[];
  'deny-advisories'?: string[];
  /** AMD's bulletins whose floor need not be met, such as `AMD-SB-3020`. */
  'allow-advisories'?: string[];
  /** A duration such as `5m`, or seconds. */
  'max-age'?: string | number;
  endorsements?: EndorsementPolicy;
  /** How far the pins must reach. Less is a `policy-violation`. It takes the place of a client's own demand. */
  'must-cover'?: Layer;
  /**
   * What the pins' author knows and evidence cannot show: that an SEV-SNP measurement includes the kernel, or that the
   * pinned command line names the workload's hash. It never makes up for a register that is not pinned.
   */
  'pins-cover'?: 'kernel' | 'workload';
  gpus?: GpuPolicy;
  validation_rules?: Record<string, unknown>;
  metadata?: Record<string, unknown>;
}

/** What the caller knows of the TLS connection that the evidence arrived on. Each part given must be proven. */
export interface Channel {
  /** The server's certificate, as DER. */
  certificate?: Uint8Array;
  /** The nonce that was sent: in the batch's proof, in `data.nonce`, or among a wrapper's `bound` values. */
  nonce?: Uint8Array;
  /** The connection's RFC 9266 exporter. */
  exporter?: Uint8Array;
  /** The caller's own certificate, as DER, which `data.tls.client` must name. */
  clientCertificate?: Uint8Array;
}

/** The bodies that a receipt must cover, as the client sent and read them. */
export interface Bodies {
  request?: Uint8Array;
  reply?: Uint8Array;
}

/** A server's evidence, with what the client had besides to judge it. It is JSON, and `verify` takes its text. */
export interface SavedEvidence {
  format: string;
  version: number;
  /** The server's reply, as text. */
  evidence: string;
  /** Certificates, CRLs, RIMs and OCSP answers, in base64. */
  certs: string[];
  intel: IntelCollateral[];
  /** Both in base64. */
  endorsement?: { document: string; bundle: string };
}

/** A receipt, with all that is needed to verify it offline. */
export interface SavedReceipt extends SavedEvidence {
  jws: string;
  /** In hex. Without it, all but the bodies can be verified, and no guess at them can be tested. */
  salt?: string;
}

/** The options of `verify`: collateral, a policy, and the values that the evidence must bind. */
export interface VerifyOptions {
  /** Defaults to now. */
  at?: Date;
  /** Certificates and CRLs in PEM or DER, and NVIDIA's RIMs and OCSP answers. */
  certs?: Uint8Array[];
  /** A list serves a dependency tree on several kinds of Intel platform. */
  collateral?: IntelCollateral | IntelCollateral[];
  /** Of several, the evidence must meet one whole. */
  policy?: Policy | Policy[];
  /** `revocation`, `tcb`, `rim`. */
  skip?: string[];
  /** Replaces the built-in roots. */
  trustRoots?: Uint8Array[];
  eventLog?: Uint8Array;
  /** Zero-padded before it is compared; on Azure, the TPM quote's nonce; for NVIDIA's devices, their nonce. */
  reportData?: Uint8Array;
  initData?: Uint8Array;
  /** Defaults to 0. */
  maxVmpl?: number;
  allowDebug?: boolean;
  allowSimulated?: boolean;
  channel?: Channel;
  /** For a saved receipt. */
  bodies?: Bodies;
}

/** What the evidence says of the machine, under the same names for every platform. */
export interface Claims {
  launch_digest: string;
  report_data: string;
  signed_data: string;
  init_data: string;
  tcb: Record<string, unknown>;
  platform_data: Record<string, unknown>;
}

/** One certificate of a chain that the verification relied on. */
export interface CertificateSummary {
  subject: string;
  issuer: string;
  not_before: string;
  not_after: string;
  sha256: string;
}

/** The signed values of one piece of evidence that an endorsement can pin, all in hex. */
export interface Measured {
  kind: EvidenceKind | 'sgx';
  launch_digest: string;
  rtmrs?: string[];
  pcrs?: Record<string, string>;
}

/** Each GPU on its own, a Protected PCIe board, or GPUs joined by encrypted NVLink. */
export type GpuMode = 'single' | 'ppcie' | 'nvlink';

/** What a GPU or an NVSwitch has signed. */
export interface GpuClaims {
  family: 'hopper' | 'blackwell' | 'nvswitch';
  /** The chip, such as `GH100` for an H100 or H200. */
  model: string;
  /** A switch has none. */
  driver_version?: string;
  vbios_version: string;
  /** A switch has none, and early Blackwell drivers do not state it. */
  mode?: GpuMode;
  /** In hex, of the certificate that stays with the device for life. */
  serial: string;
}

/** What another service's wrapper states and its report data binds. */
export interface BoundValues {
  /** In hex. It shows freshness only if it is one that you chose: pass yours as `channel.nonce`. */
  nonce?: string;
  /** The SHA-256 of the TLS key's SubjectPublicKeyInfo, in hex. */
  tls_spki?: string;
  /** The X25519 HPKE key, in hex. */
  hpke_key?: string;
  /** The address or key that signs the replies of NEAR AI and its like, in hex. */
  signing_address?: string;
  /** The digest of what NEAR AI's compose manager has done, in hex. */
  actions_hash?: string;
  /** The encryption key of a Chutes instance, in base64. */
  e2e_pubkey?: string;
}

/** What a verification has proven, and which checks it ran. */
export interface VerifyResult {
  verified: boolean;
  signature_valid: boolean;
  simulated: boolean;
  platform: Platform;
  /** The envelope's own label, where it says more than the signatures prove. */
  claimed_platform?: PlatformLabel;
  claims: Claims;
  report_data_match: boolean | null;
  init_data_match: boolean | null;
  tcb_status: string | null;
  advisory_ids: string[];
  checks: Check[];
  measured: Measured[];
  /** The registers that the policy or an endorsement pinned, and `events.compose-hash`, under the names that rules use. */
  pinned: string[];
  /** How far those pins reach. Software beyond that could be anything. */
  covers: Layer[];
  /** When the endorsement becomes older than the policy's `endorsements.max-age`, in RFC 3339. */
  endorsed_until?: string;
  /** Leaf first. */
  chain: CertificateSummary[];
  /** A document's `data`, which the evidence covers. */
  data?: Record<string, unknown>;
  /** The attested X25519 HPKE key, in hex. */
  hpke_key?: string;
  /** What a saved receipt states, under a key that the evidence binds. */
  receipt?: Receipt;
  /** The attested GPUs. For the platform `nvidia-switch`, the switches. */
  gpus?: GpuClaims[];
  /** The switches that were attested along with GPUs. */
  switches?: GpuClaims[];
  bound?: BoundValues;
  /** The paths of the input's members that were not verified, such as `info`. They could hold anything. */
  unverified: string[];
  /** Where the quote stands in a wrapper that lists its quotes, such as `model_attestations[0]`. */
  member?: string;
  /** A wrapper's further quotes. Each met the policy, and `covers`, `pinned` and `gpus` above speak for them all. */
  others?: VerifyResult[];
  dependencies: VerifyResult[];
}
