/** Where the gate listens, how it stops, and what it logs. */
import * as is from '../fields.ts';
import { SECOND, type SettingsTable } from '../setting.ts';

export const PROCESS = {
  'listen-host': {
    kind: is.host,
    unset: 'all addresses',
    guard: true,
    about:
      'The address that the gate listens on. Without one it listens on every IPv4 and IPv6 address, or on 127.0.0.1 with `behind-envoy`.',
  },
  'listen-port': {
    kind: is.port,
    default: 443,
    about: 'The port that serves HTTP/1.1 and HTTP/2 over TLS. 0 picks a free port.',
  },
  'metrics-host': {
    kind: is.host,
    unset: '`listen-host`',
    guard: true,
    about: 'The address that `metrics-port` listens on.',
  },
  'metrics-port': {
    kind: is.port,
    default: 0,
    about:
      'The port that serves `/metrics`, `/healthz` and `/readyz`, over plain HTTP and with no key. 0 turns it off.',
  },
  workers: { kind: is.integer(1, 256), default: 1, about: 'How many processes accept connections.' },
  'state-dir': {
    kind: is.file,
    unset: '`$STATE_DIRECTORY`, or `$XDG_STATE_HOME/teegate`',
    guard: true,
    about:
      'The folder that [keeps waiting usage records and budgets](billing.md#what-outlasts-a-crash) where there is no `redis-url`. It never holds a key or a prompt.',
  },
  'drain-timeout': {
    kind: is.duration(0),
    default: 30 * SECOND,
    about: 'How long a stopping gate waits for open requests. The time starts after `drain-delay`.',
  },
  'drain-delay': {
    kind: is.duration(0),
    default: 0,
    about:
      'How long the gate goes on serving after SIGTERM while `/readyz` answers 503, so that a load balancer can stop sending to it.',
  },
  'proxy-protocol-from': {
    kind: is.list(is.subnet),
    default: [],
    about:
      'The addresses or CIDR ranges of your load balancers. They must send a PROXY header, of version 1 or 2, and no other client may.',
  },
  'behind-envoy': {
    kind: is.flag,
    default: false,
    about: "Serves only `/api/v1/attestation`, over plain HTTP, and believes what Envoy's headers say of the client.",
  },
  'allow-outbound-proxy': {
    kind: is.flag,
    default: false,
    about:
      "Makes the gate's own requests honour `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`. Requests to the upstream never use a proxy, nor do those to a key server, key set or `usage.url` on loopback.",
  },
  verbose: { kind: is.flag, default: false, about: 'Has the same effect as the log level `debug`.' },
  log: {
    level: {
      kind: is.oneOf('debug', 'info', 'warn', 'error'),
      default: 'info',
      about: 'The least severe messages to log. `debug` logs a line for each request. `--log-level` overrides it.',
    },
    format: {
      kind: is.oneOf('json', 'text'),
      default: 'json',
      about: "The format of the log's lines. `--log-format` overrides it.",
    },
  },
} satisfies SettingsTable;
