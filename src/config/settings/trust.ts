/** The services that the gate depends on, and the signed measurements that it checks. */
import * as z from 'zod/mini';
import { POLICY_KEYS, parsePolicy } from '../../verify/policy/parse.ts';
import { field } from '../field.ts';
import * as is from '../fields.ts';
import { HOUR, MINUTE, SECOND, type Section, type SettingsTable, shapeOf } from '../setting.ts';

const policy = is.withForm(
  field((raw) => {
    const parsed = parsePolicy(is.mapping(raw));
    // An endpoint's empty policy would take the place of `dependencies.policy`.
    if (Object.keys(parsed).length === 0) throw new Error('it is empty; give it a rule, or remove it');
    return parsed;
  }),
  { type: 'mapping', names: POLICY_KEYS },
);

const ENDPOINT = {
  url: { kind: is.url('https', 'http'), about: "The dependency's URL. Without a path, it gets `/api/v1/attestation`." },
  policy: { kind: policy, about: 'The policy that this dependency must meet.' },
} satisfies Section;

const endpoint = is.withForm(
  z.pipe(
    field((raw) => (typeof raw === 'string' ? { url: raw } : raw)),
    z.strictObject({ ...shapeOf(ENDPOINT), url: ENDPOINT.url.kind }, { error: 'expected a URL, or an entry with url' }),
  ),
  { type: 'entry', keys: ENDPOINT, required: 'url', shorthand: true },
);

export const TRUST = {
  dependencies: {
    endpoints: {
      kind: is.list(endpoint, 32),
      default: [],
      guard: true,
      about:
        'The services whose evidence the gate verifies and embeds in its own. Each entry is a whole URL, or has `url` and `policy`. They need the three `mtls` files.',
    },
    policy: {
      kind: policy,
      guard: true,
      about: 'The [policy](verifying.md#policy) for each endpoint that has none of its own.',
    },
    required: {
      kind: is.flag,
      default: false,
      guard: true,
      about: 'Makes the gate unready, and answers new requests with 503, while any dependency fails.',
    },
    'check-interval': {
      kind: is.duration(100),
      default: MINUTE,
      about: 'How often required dependencies are checked. One that is failing is checked every 2 s.',
    },
    timeout: {
      kind: is.duration(),
      default: 30 * SECOND,
      about: 'How long it may take to ask and verify all the dependencies once.',
    },
  },
  endorsements: {
    urls: {
      kind: is.list(is.url('https'), 8),
      default: [],
      guard: true,
      about: "The HTTPS URLs at which this gate's own endorsement is published.",
    },
    'urls-file': { kind: is.file, guard: true, about: 'A file with more such URLs, as a JSON array.' },
    'allowed-domains': {
      kind: is.list(is.host),
      default: [],
      unset: 'any public host',
      guard: true,
      about: 'The only hosts that endorsements may be fetched from.',
    },
    'ca-file': {
      kind: is.heldFile,
      unset: "Node's",
      guard: true,
      about: 'A PEM file of the CAs to trust for those hosts.',
    },
    timeout: {
      kind: is.duration(),
      default: 10 * SECOND,
      about: 'How long it may take to fetch an endorsement and its signature.',
    },
    'cache-size': {
      kind: is.size(2 ** 20, 2 ** 32),
      default: 100 * 2 ** 20,
      about: 'How much memory cached endorsements may take.',
    },
    'default-ttl': {
      kind: is.duration(0),
      default: HOUR,
      about: 'How long an endorsement is cached if its reply has no `Cache-Control`.',
    },
    dnssec: {
      kind: is.flag,
      default: false,
      guard: true,
      about: 'Requires the addresses of endorsement hosts to be signed with [DNSSEC](trust.md#dnssec).',
    },
    'dns-resolvers': {
      kind: is.list(is.text, 8),
      default: [],
      unset: "the system's",
      about: 'The resolvers to ask for DNSSEC records, each as `IP` or `IP:PORT`.',
    },
    'dns-anchors': {
      kind: is.list(is.text, 8),
      default: [],
      unset: "IANA's",
      guard: true,
      about: 'The DS records of the DNS root, as text.',
    },
    sigstore: {
      kind: is.flag,
      default: true,
      about:
        "Requires each endorsement to have a Sigstore signature. For the gate's own endorsement, this needs `attestation.build-info`.",
    },
    'signature-suffix': {
      kind: is.text,
      default: '.sig',
      about: "What is added to an endorsement's URL to get the URL of its signature.",
    },
    'trusted-root': {
      kind: is.heldFile,
      unset: 'fetched by TUF',
      guard: true,
      about: "A `trusted_root.json` file with Sigstore's keys.",
    },
    'tuf-cache-dir': {
      kind: is.file,
      unset: 'a temporary folder',
      about: "A folder that keeps the files of Sigstore's TUF repository. It must be private to the VM.",
    },
    'signer-uri': {
      kind: is.text,
      unset: 'from `build_info`',
      guard: true,
      about: 'The URI of the workflow that signs endorsements, if that is not the workflow that builds the image.',
    },
    'signer-uri-regex': {
      kind: is.text,
      guard: true,
      about: 'A regular expression for the whole of that URI. It is ignored if `endorsements.signer-uri` is set.',
    },
  },
} satisfies SettingsTable;
