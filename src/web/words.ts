/** The verifier's names in plain words. */
import type { BoundValues } from '../verify/types.ts';

/** Each is the statement that a check tests. */
const CHECKS: Record<string, string> = {
  format: 'The evidence can be read',
  'report-signature': 'The processor signed the report',
  'quote-signature': 'The quoting enclave signed the evidence',
  'qe-report-signature': 'The processor vouches for the quoting enclave',
  'attestation-key': 'The signing key is the quoting enclave’s',
  'certificate-chain': 'The signer traces back to a trusted root',
  'certificate-dates': 'The certificates are in date',
  revocation: 'No certificate is revoked',
  'chip-identity': 'The certificate is this chip’s',
  'reported-tcb': 'The firmware is the version certified',
  debug: 'The host cannot debug the machine',
  'guest-policy': 'The machine was launched with safe settings',
  vmpl: 'The report comes from a privileged enough level',
  svsm: 'The report covers the service’s manifest',
  'qe-vendor': 'The quoting enclave is Intel’s',
  'tcb-info': 'Intel’s list of patch levels is genuine',
  'qe-identity': 'Intel’s description of the quoting enclave is genuine',
  'platform-tcb': 'The platform’s patch level is known',
  'quoting-enclave': 'The quoting enclave’s version is known',
  'tdx-module': 'The TDX module’s version is known',
  'current-tcb': 'The patch level that is running now is known',
  'tcb-status': 'The patch level is acceptable',
  'tcb-floor': 'The firmware and its rating are recent enough',
  advisories: 'No refused security advisory applies',
  'enclave-attributes': 'The enclave has safe settings',
  'td-attributes': 'The machine has safe settings',
  xfam: 'The processor features are valid',
  'event-log': 'The boot log matches what was measured',
  'hcl-claims': 'The hardware vouches for the virtual TPM',
  'hcl-user-data': 'The hardware’s report carries the same nonce',
  'tpm-signature': 'The virtual TPM signed the quote',
  'tpm-pcrs': 'The boot measurements match the quote',
  'nitro-signature': 'The Nitro module signed the document',
  'nitro-chain': 'The Nitro module traces back to a trusted root',
  'nitro-dates': 'The Nitro certificates are in date',
  'gpu-signature': 'Each GPU or switch signed its report, and traces back to a trusted root',
  'gpu-dates': 'The devices’ certificates are in date',
  'gpu-firmware-id': 'Each device runs the firmware that its certificate names',
  'gpu-nonce': 'All devices answered the same request',
  'gpu-identity': 'No device is counted twice',
  'gpu-debug': 'No GPU’s certificate marks it as open to debugging',
  'gpu-topology': 'The GPUs and switches form one closed board',
  'gpu-revocation': 'No device is revoked',
  'gpu-rim': 'The devices’ firmware and driver are as NVIDIA published them',
  'gpu-binding': 'These are the GPUs that the server itself found',
  'gpu-quote': 'The GPUs answered the same request as the machine',
  'gpu-policy': 'The GPUs are those you require',
  'evidence-chain': 'Both pieces of evidence belong together',
  'document-data': 'The hardware covers the server’s statement',
  'wrapper-binding': 'The hardware covers what the service states beside it',
  'evidence-list': 'No piece of the evidence was left out',
  'dependency-list': 'The list of dependencies is the server’s own',
  'report-data': 'The evidence carries the expected data',
  nonce: 'The evidence was made just now, for you',
  'tls-certificate': 'Your connection ends inside this machine',
  'client-certificate': 'The evidence was made for the service that asked',
  platform: 'The hardware is of an accepted kind',
  measurement: 'The measurement is the one you expect',
  'must-cover': 'The pins reach as far as you require',
  'stated-values': 'Pinned software stands behind what the machine says of itself',
  'max-age': 'The evidence is recent enough',
  receipt: 'This machine signed the receipt',
  'receipt-salt': 'The salt is the receipt’s',
  'receipt-request': 'The receipt covers this request',
  'receipt-reply': 'The receipt covers this reply',
  'receipt-config': 'The reply was made under the config in the evidence',
  'receipt-time': 'The receipt’s time is true',
};

/** What a skipped check leaves open. Each follows "whether". */
export const SKIPPED: Record<string, string> = {
  revocation: 'a certificate is revoked',
  'gpu-revocation': 'a device is revoked',
  'tcb-status': 'the firmware is patched',
  'tcb-floor': 'the firmware is patched',
  advisories: 'a security advisory applies',
  'gpu-rim': 'the devices run NVIDIA’s firmware and driver',
  'gpu-topology': 'the links between the GPUs are private',
  'document-data': 'the evidence was made for this server',
  unlocked: 'it will serve with private GPUs and the right services behind it',
  'evidence-list': 'a relay left out some evidence',
  'dependency-list': 'a relay changed the list of dependencies',
  'receipt-request': 'a given request is the one that was sent',
  'receipt-reply': 'a given reply is the one that was read',
  'receipt-config': 'the reply was made under the config in the evidence',
  'receipt-time': 'the host told the true time',
  'tls-certificate': 'your connection ends inside this machine, which a browser cannot see',
};

/** Such a check counts as skipped when debugging is on and the user accepts that. */
export const isDebug = (name: string): boolean => name === 'debug' || name === 'gpu-debug';

/** What a wrapper binds. Its HPKE key has a row of its own. */
export const BOUND: Record<Exclude<keyof BoundValues, 'hpke_key'>, string> = {
  nonce: 'Nonce',
  tls_spki: 'TLS key',
  signing_address: 'Signing address',
  actions_hash: 'Digest of the actions',
  e2e_pubkey: 'End-to-end encryption key',
};

export function describeCheck(name: string): string {
  const [kind, subject] = name.split(':');
  if (kind === 'dependency') return `Dependency ${subject} is verified`;
  if (kind === 'quote') return `The quote in ${subject} is verified`;
  if (kind === 'rule') return `The rule for ${subject} holds`;
  if (kind === 'deny') return `No refused value of ${subject} appears`;
  return CHECKS[name] ?? name;
}
