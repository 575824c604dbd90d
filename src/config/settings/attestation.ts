/** How the gate makes evidence, and where its collateral comes from. */
import { ATTESTABLE } from '../../verify/platforms.ts';
import * as is from '../fields.ts';
import { HOUR, SECOND, type SettingsTable } from '../setting.ts';

export const ATTESTATION = {
  attestation: {
    platform: {
      kind: is.oneOf('auto', ...ATTESTABLE),
      default: 'auto',
      about: 'The [kind of TEE](platforms.md) to get evidence from. `auto` detects it.',
    },
    vmpl: {
      kind: is.integer(0, 3),
      unset: 'the lowest allowed',
      about: 'The privilege level (VMPL) of SEV-SNP reports.',
    },
    svsm: {
      kind: is.flag,
      default: false,
      about: 'Asks the Secure VM Service Module (SVSM) for a service report, in place of a plain SEV-SNP report.',
    },
    'svsm-service': {
      kind: is.matching(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i, 'a GUID'),
      unset: 'all services',
      about: 'The GUID of the one SVSM service to report on.',
    },
    'svsm-manifest-version': {
      kind: is.count,
      unset: "the kernel's",
      about: "The version of that service's manifest.",
    },
    'quote-service': {
      kind: is.text,
      about: 'The TDX quote service to use in place of configfs-tsm, as `vsock:CID:PORT` or the path of a socket.',
    },
    'tinfoil-format': {
      kind: is.oneOf('v1', 'v2'),
      default: 'v1',
      about:
        "The format of sev-shim's attestation document. [Tinfoil's clients](migrating.md#tinfoils-clients) need `v2`.",
    },
    'api-v1': {
      kind: is.flag,
      default: false,
      about: "Serves attestation-server's `/api/v1/attestation` on the public port.",
    },
    'rate-limit': {
      kind: is.rate,
      default: 50,
      about:
        'How many requests a second for fresh evidence one client address may make. Callers with a client certificate are exempt. 0 means no limit.',
    },
    'rate-burst': {
      kind: is.count,
      default: 0,
      about: "How many of those requests may come at once. 0 means one second's worth.",
    },
    'stall-timeout': {
      kind: is.duration(0),
      default: 10 * SECOND,
      about: 'How long `/api/v1/attestation` keeps a caller waiting who is over that limit.',
    },
    'max-waiting': {
      kind: is.integer(1, 1e6),
      default: 10_000,
      about: 'How many callers may wait for fresh evidence at once. Further ones get 503.',
    },
    'reports-per-second': {
      kind: is.rate,
      unset: '`5`',
      about:
        'The most reports that the gate asks the device for in a second. The default is lower on [early kernels](platforms.md#the-device-queue), and is 100 in simulation.',
    },
    timeout: {
      kind: is.duration(),
      unset: '`35s`',
      about: 'How long a request for a report may wait in the queue, and again for the device.',
    },
    'refresh-interval': {
      kind: is.duration(100),
      default: HOUR,
      about: 'How often the gate renews its cached attestation document.',
    },
    gpus: {
      kind: is.integer(0, 16),
      unset: 'all that are present',
      guard: true,
      about:
        'The fewest [GPUs](platforms.md#gpus), up to 16, that the machine must have. The gate attests every NVIDIA GPU that is present, or does not serve. 0 serves without attesting them.',
    },
    'gpu-refresh-interval': {
      kind: is.duration(100),
      default: HOUR,
      about: "How often the GPUs are attested again. The gate does so sooner if NVIDIA's answers would expire first.",
    },
    'simulated-delay': { kind: is.duration(0), default: 0, about: 'How long a simulated report takes.' },
    'build-info': {
      kind: is.file,
      about: "A JSON file that describes the image's build. The evidence states it as `build_info`.",
    },
    'user-data': {
      kind: is.list(is.matching(/^[A-Za-z_]\w*$/, 'the name of an environment variable'), 100),
      default: [],
      about: 'The names of environment variables whose values the evidence states, **publicly**, as `user_data.env`.',
    },
    tpm: {
      kind: is.oneOf('off', 'sha1', 'sha256', 'sha384', 'sha512'),
      default: 'off',
      about: 'The bank of TPM PCRs that the evidence states. The TPM does not sign them.',
    },
    'require-secure-boot': {
      kind: is.flag,
      default: false,
      guard: true,
      about: 'Refuses to start unless Secure Boot is on.',
    },
    'device-root': {
      kind: is.file,
      about: 'A folder in which tests put stand-in devices, used in place of `/`. The gate then counts as simulated.',
    },
    'metadata-url': { kind: is.baseUrl('http'), unset: "Azure's", about: 'The URL of the instance metadata service.' },
  },
  collateral: {
    enabled: {
      kind: is.flag,
      default: true,
      about:
        "Fetches the vendor's certificates and revocation lists, and staples them to the evidence. With `false`, the revocation and TCB checks of dependencies are skipped too.",
    },
    'kds-url': {
      kind: is.baseUrl('https', 'http'),
      unset: "AMD's",
      about: "The URL of a mirror of AMD's key distribution service (KDS).",
    },
    'pcs-url': {
      kind: is.baseUrl('https', 'http'),
      unset: "Intel's",
      about: "The URL of a PCCS, which caches Intel's provisioning certification service (PCS).",
    },
    'rim-url': {
      kind: is.baseUrl('https', 'http'),
      unset: "NVIDIA's",
      about: "The URL of the service that has the GPUs' reference measurements (RIMs).",
    },
    'ocsp-url': {
      kind: is.baseUrl('https', 'http'),
      unset: "NVIDIA's",
      about: "The URL of the OCSP service that says whether the GPUs' certificates are revoked.",
    },
    'nvidia-key': {
      kind: is.matching(/^[!-~]{1,4096}$/, 'a service key without spaces', true),
      secret: true,
      about:
        "The key for NVIDIA's two services. Give it as `TEEGATE_COLLATERAL_NVIDIA_KEY` to keep it out of the file.",
    },
    'ca-file': {
      kind: is.heldFile,
      unset: "Node's",
      guard: true,
      about: 'A PEM file of the CAs to trust for a mirror or PCCS.',
    },
    'tcb-update': {
      kind: is.oneOf('standard', 'early'),
      default: 'standard',
      about:
        "Which of Intel's TCB evaluations to fetch. `early` is the coming one, in which a host may already be out of date.",
    },
    'refresh-interval': {
      kind: is.duration(100),
      default: 12 * HOUR,
      about: 'How often the gate fetches its collateral again.',
    },
  },
} satisfies SettingsTable;
