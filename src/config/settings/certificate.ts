/** Where the gate's certificates come from. */
import { accountKey } from '../credential-fields.ts';
import * as is from '../fields.ts';
import { HOUR, MINUTE, SECOND, type SettingsTable } from '../setting.ts';

export const CERTIFICATE = {
  domain: {
    kind: is.list(is.domainName, 100),
    default: [],
    about: "The name or names to order an ACME certificate for. Setting it accepts the CA's terms of service.",
  },
  email: {
    kind: is.matching(/^[^\s@,]+@[^\s@,]+$/, 'an email address'),
    about: 'The contact address of the ACME account.',
  },
  'staging-ca': {
    kind: is.flag,
    default: false,
    about: "Orders from the staging service of Let's Encrypt, for trying out a setup.",
  },
  'cache-dir': {
    kind: is.file,
    about:
      "A folder that keeps the ACME account, the TLS key and certificate, and the vendors' collateral across restarts. It must be private to the VM.",
  },
  acme: {
    directory: {
      kind: is.withoutLogin(is.secureUrl, 'a CA takes acme.eab-key-id and acme.eab-hmac-key'),
      unset: "Let's Encrypt",
      guard: true,
      about: 'The directory URL of the ACME CA.',
    },
    'ca-file': {
      kind: is.heldFile,
      unset: "Node's",
      guard: true,
      about: 'A PEM file of the CAs to trust for the connection to that URL.',
    },
    challenge: {
      kind: is.oneOf('tls-alpn-01', 'http-01', 'dns-01'),
      default: 'tls-alpn-01',
      about: 'How the gate proves to the CA that it controls the domain. A wildcard needs `dns-01`.',
    },
    'http-port': {
      kind: is.port,
      default: 80,
      about: 'The port that answers `http-01` challenges. It is closed with any other challenge.',
    },
    profile: {
      kind: is.text,
      unset: "the CA's",
      about: "The certificate profile to order, such as Let's Encrypt's `classic`, `tlsserver` or `shortlived`.",
    },
    'dns-hook': {
      kind: is.command,
      about:
        'The [program that publishes](deployment.md#certificates) `dns-01` records, or a list of the program and its arguments. No shell is used.',
    },
    'account-key': {
      kind: accountKey,
      unset: 'a new key',
      secret: true,
      guard: true,
      about: "The account's private key in PEM, so that a CAA record can name the account, whose URL the gate logs.",
    },
    'eab-key-id': { kind: is.text, guard: true, about: 'The key id for a CA that requires external account binding.' },
    'eab-hmac-key': {
      kind: is.matching(/^[\w+/-]+=*$/, 'a base64url key', true),
      secret: true,
      guard: true,
      about: 'The HMAC key that goes with that id, in base64url.',
    },
    timeout: { kind: is.duration(), default: 5 * MINUTE, about: 'How long one whole order may take.' },
    'retry-delay': {
      kind: is.duration(),
      default: MINUTE,
      about: 'How long the gate waits after a failed order. The wait doubles with each failure, up to an hour.',
    },
    'ready-without-certificate': {
      kind: is.flag,
      default: false,
      about:
        "Makes `/readyz` answer 200 while the first order runs. Set it if your load balancer routes only to ready gates, or the CA's challenge never arrives.",
    },
  },
  tls: {
    cert: {
      kind: is.file,
      about: 'A PEM file with your own certificate chain. The gate reads it again when it changes.',
    },
    key: { kind: is.file, about: "A PEM file with that certificate's private key." },
    'require-web-pki': {
      kind: is.flag,
      default: false,
      guard: true,
      about: 'Refuses a `tls.cert` that does not chain to a public root.',
    },
    'self-signed-lifetime': {
      kind: is.duration(3 * SECOND),
      default: 7 * 24 * HOUR,
      about: 'How long each self-signed certificate is valid.',
    },
  },
  mtls: {
    'listen-port': {
      kind: is.port,
      about: 'A second port, which requires TLS 1.3 and a client certificate. Keys, paths and limits apply there too.',
    },
    cert: {
      kind: is.file,
      guard: true,
      about:
        'A PEM file with the private certificate that the gate shows to its dependencies and to mTLS callers. The gate reads the `mtls` files again when they change.',
    },
    key: { kind: is.file, guard: true, about: "A PEM file with that certificate's private key." },
    ca: {
      kind: is.heldFile,
      guard: true,
      about:
        "A PEM file of the certificate authorities that issue the gate's private certificate and those of its peers.",
    },
  },
} satisfies SettingsTable;
