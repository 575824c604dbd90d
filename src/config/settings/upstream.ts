/** Where requests are forwarded, and which of them. */
import * as z from 'zod/mini';
import { SERVERS } from '../../inference/servers/index.ts';
import { headers } from '../credential-fields.ts';
import * as is from '../fields.ts';
import { HOUR, SECOND, type Section, type SettingsTable, shapeOf } from '../setting.ts';

const SERVER = {
  url: {
    kind: is.withoutLogin(is.urlWithLogin('http', 'https'), 'set authorization under headers, beside this url'),
    about: "The inference server's scheme, host and port. A server outside the VM is not covered by the attestation.",
  },
  'allow-plain-http': {
    kind: is.flag,
    default: false,
    about:
      'Accepts an `http://` URL that is not on loopback. Prompts go to it in clear, so use this only for an address inside the same VM, such as that of a container.',
  },
  socket: { kind: is.file, about: "The inference server's Unix socket." },
  server: {
    kind: is.oneOf(...SERVERS.keys()),
    unset: 'detected',
    about: 'Which [kind of server](inference.md#servers) it is. Without this the gate asks it.',
  },
  'shared-cache': {
    kind: is.flag,
    default: false,
    about:
      "Accepts a server that [cannot keep callers' caches apart](inference.md#isolation), where one caller can test guesses at another's prompt.",
  },
  'extra-members': {
    kind: is.list(is.matching(/^[\w.[\]-]{1,64}$/, 'the name of a member or header, such as priority')),
    default: [],
    about: "More of a request's members and headers to let through under isolation or a budget.",
  },
  'ca-file': {
    kind: is.heldFile,
    unset: 'built in',
    guard: true,
    about: 'A PEM file of the CAs to trust for an `https` upstream.',
  },
  'host-header': {
    kind: is.hostHeader,
    unset: '[see Requests](requests.md#forwarding)',
    about:
      "The `Host` header that the upstream gets. It does not change the name that an `https` upstream's certificate must have.",
  },
  'health-path': {
    kind: is.requestTarget,
    about:
      'A path that the gate requests from the upstream every second. `/readyz` answers 503 until the first 2xx reply, and again after two failures in a row.',
  },
  headers: {
    kind: headers,
    default: {},
    reloads: true,
    guard: true,
    about: "Headers to set on every forwarded request. They replace the client's headers of the same names.",
  },
  'forward-authorization': {
    kind: is.flag,
    default: false,
    reloads: true,
    about: 'Passes the `Authorization` header on to the upstream after the gate has checked it.',
  },
  'headers-timeout': {
    kind: is.duration(0),
    default: HOUR,
    about: "How long the gate waits for the headers of the upstream's reply. 0 means no limit.",
  },
  'body-timeout': {
    kind: is.duration(0),
    default: HOUR,
    about: "The longest silence between two pieces of the upstream's reply. 0 means no limit.",
  },
  'idle-timeout': {
    kind: is.duration(),
    default: 4 * SECOND,
    about:
      "How long the gate keeps an unused connection to the upstream. Keep it below the upstream's own limit, which is 5 s in vLLM.",
  },
} satisfies Section;

export const UPSTREAM_ENTRY = {
  ...SERVER,
  models: { kind: is.modelNames, about: 'The models that this server serves.' },
} satisfies Section;

const upstreamEntry = is.withForm(
  z.strictObject(
    { ...shapeOf(SERVER), models: is.modelNames },
    { error: 'expected an entry with url or socket, and models' },
  ),
  { type: 'entry', keys: UPSTREAM_ENTRY, required: 'models' },
);

export const UPSTREAM = {
  'upstream-port': { kind: is.integer(1, 65535), about: "The inference server's port on 127.0.0.1." },
  upstream: SERVER,
  upstreams: {
    kind: is.mappings(upstreamEntry, 256),
    about:
      'Several inference servers, in place of the settings above. Each entry has the keys of `upstream`, and `models`, which lists the [models that it serves](inference.md#models).',
  },
  'isolate-callers': {
    kind: is.flag,
    unset: 'on where keys are checked',
    guard: true,
    about:
      "[Keeps callers apart](inference.md#isolation) inside the upstream, so that they cannot probe each other's prompts. `true` is a stricter form than the default, and `false` turns it off.",
  },
  usage: {
    enabled: {
      kind: is.flag,
      unset: 'on if needed',
      guard: true,
      about:
        '[Counts the tokens](inference.md#counting) of each request. `usage.url` and a budget also turn counting on.',
    },
    url: {
      kind: is.secureUrl,
      guard: true,
      about: 'The URL that [usage records](billing.md#records) are posted to. It must be HTTPS, or HTTP on loopback.',
    },
    'ca-file': {
      kind: is.heldFile,
      unset: 'built in',
      guard: true,
      about: 'A PEM file of the CAs to trust for that URL.',
    },
    headers: {
      kind: headers,
      default: {},
      guard: true,
      about: 'Headers to send with each batch of records, such as `authorization`.',
    },
  },
  paths: {
    kind: is.list(is.pathRule),
    default: [],
    unset: "the server's [safe routes](inference.md#servers)",
    reloads: true,
    guard: true,
    about:
      'The paths that the gate forwards. Each is an exact path, or a prefix that ends in `/*`. Only an exact path opens a route that is not safe.',
  },
  'public-paths': {
    kind: is.list(is.pathRule),
    default: [],
    reloads: true,
    about: 'The paths that the gate forwards without asking for a key, in the same form.',
  },
  cors: {
    origins: {
      kind: is.list(is.origin),
      default: [],
      reloads: true,
      about:
        "The origins that may call the API from a browser, or `*` for all. An app's or extension's origin, such as `tauri://localhost`, works too, but `null` is refused.",
    },
  },
  'sse-padding': {
    kind: is.flag,
    default: true,
    reloads: true,
    guard: true,
    about:
      '[Pads](requests.md#streams) event streams and NDJSON, so that their sizes do not show the lengths of tokens.',
  },
  'stream-interval': {
    kind: is.duration(0),
    default: 50,
    reloads: true,
    about: "How often a stream's waiting events are sent. 0 sends each at once.",
  },
  receipts: {
    kind: is.flag,
    default: false,
    about: 'Signs a [receipt](receipts.md) for each caller who asks.',
  },
  'verification-page': {
    kind: is.flag,
    default: false,
    about: 'Serves the [verification page](clients.md#the-verification-page) at `/.well-known/teegate-verify`.',
  },
} satisfies SettingsTable;
