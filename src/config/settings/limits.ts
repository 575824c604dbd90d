/** How much a key, an address or a connection may use. */
import * as is from '../fields.ts';
import { MINUTE, SECOND, type SettingsTable } from '../setting.ts';

const tokens = is.integer(0, 1e12);

export const LIMITS = {
  'rate-limit': {
    kind: is.rate,
    default: 0,
    reloads: true,
    guard: true,
    about:
      'How many requests a second each key may make, or each client address where no key is required. It may be a fraction. 0 means no limit.',
  },
  'rate-burst': {
    kind: is.count,
    default: 0,
    reloads: true,
    about: "How many of those requests may come at once. 0 means one second's worth.",
  },
  'redis-url': {
    kind: is.urlWithLogin('redis', 'rediss'),
    guard: true,
    about:
      'The `redis://` or `rediss://` URL of a server through which several machines share limits, budgets, waiting usage records and ACME challenges. Beyond loopback, a password or `usage.url` needs `rediss://`.',
  },
  'redis-password': {
    kind: is.matching(/^[^\p{C}]{1,1024}$/u, 'a password of up to 1024 characters', true),
    secret: true,
    guard: true,
    about: 'The password for `redis-url`. A user name goes in the URL.',
  },
  'redis-ca-file': {
    kind: is.heldFile,
    unset: 'built in',
    guard: true,
    about: 'A PEM file of the CAs to trust for a `rediss://` server.',
  },
  limits: {
    'concurrent-requests': {
      kind: is.count,
      default: 0,
      reloads: true,
      guard: true,
      about:
        'The most requests and WebSockets that each key may have open, or each client address where no key is required. 0 means no limit.',
    },
    'tokens-per-minute': {
      kind: tokens,
      default: 0,
      unset: 'no limit',
      reloads: true,
      guard: true,
      about: "Each key's [budget](billing.md#budgets) of input and output tokens for a minute.",
    },
    'tokens-per-day': {
      kind: tokens,
      default: 0,
      unset: 'no limit',
      reloads: true,
      guard: true,
      about: "Each key's budget of tokens for a day.",
    },
    'tokens-per-month': {
      kind: tokens,
      default: 0,
      unset: 'no limit',
      reloads: true,
      guard: true,
      about: "Each key's budget of tokens for a calendar month in UTC.",
    },
    'body-size': {
      kind: is.size(1, 2 ** 50),
      default: 100 * 2 ** 20,
      reloads: true,
      about: 'The largest request body that the gate accepts.',
    },
    'header-size': {
      kind: is.size(1024, 2 ** 20),
      default: 16 * 2 ** 10,
      about: "The most bytes that a request's headers may take in all.",
    },
    connections: {
      kind: is.integer(1, 1e7),
      default: 10_000,
      about: 'The most connections that each port holds open. The workers divide this number among themselves.',
    },
    'connections-per-address': {
      kind: is.count,
      default: 4096,
      about: 'The most connections that one client address may hold open, divided in the same way. 0 means no limit.',
    },
    'header-timeout': {
      kind: is.duration(100),
      default: 10 * SECOND,
      about: "How long a client has for the TLS handshake, and again for each request's headers.",
    },
    'body-timeout': {
      kind: is.duration(100),
      default: 30 * SECOND,
      about: 'The longest silence in an upload. An upload that stays below 1 kB a second also runs out of this time.',
    },
    'send-timeout': {
      kind: is.duration(100),
      default: 2 * MINUTE,
      about: 'How long a client may leave a reply unread.',
    },
    'idle-timeout': {
      kind: is.duration(100),
      default: 2 * MINUTE,
      about: "How long the gate keeps a client's connection that has no open request.",
    },
    'http2-streams': {
      kind: is.integer(1, 10_000),
      default: 128,
      about: 'The most requests that one HTTP/2 connection may have open.',
    },
    'http2-resets': {
      kind: is.integer(1, 1000),
      default: 200,
      about: 'How many streams one HTTP/2 connection may cancel in ten seconds.',
    },
    'failed-credentials': {
      kind: is.count,
      default: 120,
      reloads: true,
      about: 'How many different bad credentials one client address may send in a minute. 0 means no limit.',
    },
  },
} satisfies SettingsTable;
