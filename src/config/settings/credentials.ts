/** How callers' API keys and tokens are checked, and whose secrets the gate takes. */
import { headers } from '../credential-fields.ts';
import * as is from '../fields.ts';
import { HOUR, MINUTE, SECOND, type SettingsTable } from '../setting.ts';

export const CREDENTIALS = {
  'api-signer-public-key': {
    kind: is.list(is.signerKey, 16),
    default: [],
    reloads: true,
    guard: true,
    about:
      'The public key of the signer whose API keys the gate accepts, as `teegate keys new-signer` prints it. List several while you rotate signers.',
  },
  'revoked-keys': {
    // As many as a config file has room for, with quotes and indentation.
    kind: is.list(is.keyId, 25_000, 'put the rest in revoked-keys-file'),
    default: [],
    reloads: true,
    guard: true,
    about: 'The ids of keys to refuse, as `teegate keys inspect` prints them.',
  },
  'revoked-keys-file': {
    kind: is.file,
    reloads: true,
    guard: true,
    about:
      'A file of up to 16 MiB with more such ids, one on each line. `#` starts a comment, and an empty file revokes nothing.',
  },
  'key-server': {
    url: {
      kind: is.secureUrl,
      reloads: true,
      guard: true,
      about:
        'The URL of [your service that checks keys](requests.md#key-server). It must be HTTPS, or HTTP on loopback.',
    },
    'ca-file': {
      kind: is.heldFile,
      unset: 'built in',
      reloads: true,
      guard: true,
      about: 'A PEM file of the CAs to trust for the key server.',
    },
    headers: {
      kind: headers,
      default: {},
      guard: true,
      reloads: true,
      about: 'Headers to send with each question, such as `authorization`.',
    },
    timeout: {
      kind: is.duration(),
      default: 3 * SECOND,
      reloads: true,
      about: "How long the gate waits for the key server's answer.",
    },
    'cache-ttl': {
      kind: is.duration(0),
      default: 10 * SECOND,
      reloads: true,
      about: 'How long the gate remembers that a key was allowed. It remembers a refusal for a second at most.',
    },
  },
  jwt: {
    'jwks-url': {
      kind: is.secureUrl,
      reloads: true,
      guard: true,
      about: 'The URL of the key set that signs [JWTs](requests.md#jwts). It must be HTTPS, or HTTP on loopback.',
    },
    'jwks-file': {
      kind: is.heldFile,
      reloads: true,
      guard: true,
      about: 'A file that holds the key set, in place of the URL.',
    },
    'ca-file': {
      kind: is.heldFile,
      unset: 'built in',
      reloads: true,
      guard: true,
      about: "A PEM file of the CAs to trust for the key set's URL.",
    },
    issuer: {
      kind: is.text,
      reloads: true,
      guard: true,
      about: "The value that a token's `iss` claim must have. It is required with a key set.",
    },
    audience: {
      kind: is.list(is.text),
      default: [],
      reloads: true,
      guard: true,
      about: 'The audience that a token must name, or a list of which it must name one. It is required with a key set.',
    },
    'audience-claim': {
      kind: is.text,
      default: 'aud',
      reloads: true,
      guard: true,
      about: "The claim that must name the audience. Amazon Cognito's access tokens need `client_id`.",
    },
    algorithms: {
      kind: is.list(
        is.oneOf('ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519', 'RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'),
      ),
      default: ['ES256', 'EdDSA', 'RS256'],
      reloads: true,
      guard: true,
      about: 'The signature algorithms to accept.',
    },
    'refresh-interval': {
      kind: is.duration(100),
      default: 5 * MINUTE,
      reloads: true,
      about: 'How often the key set is fetched again, and so the longest that a withdrawn signing key goes on working.',
    },
    'max-stale': {
      kind: is.duration(0),
      default: HOUR,
      reloads: true,
      about:
        'How long the gate goes on using the last key set while refreshes fail. After that, requests with a token get 503.',
    },
  },
  secrets: {
    'owner-public-key': {
      kind: is.signerKey,
      guard: true,
      about: 'The public key of the signer who may [unlock](deployment.md#secrets) the gate.',
    },
  },
} satisfies SettingsTable;
