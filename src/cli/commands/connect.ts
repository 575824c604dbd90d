import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Command } from 'commander';
import { createConnectServer } from '../../client/connect.ts';
import { AttestedConnector } from '../../client/connector.ts';
import type { OnReceipt } from '../../client/receipts.ts';
import { httpsUrl, requirePins } from '../../client/requirements.ts';
import { writeAtomic } from '../../disk/write.ts';
import { loadUndici } from '../../net/agent.ts';
import { proxyFor } from '../../net/proxy.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { isLoopback } from '../../util/url.ts';
import type { VerifyResult } from '../../verify/types.ts';
import { runChild } from '../child.ts';
import { addPolicyFlags, type PolicyFlags, readPolicyFlags } from '../flags/policy.ts';
import { addServerFlags, readServerFlags, type ServerFlags } from '../flags/server.ts';
import { note, print } from '../output/print.ts';
import { formatVerdict } from '../output/report.ts';
import { stopRequested } from '../signals.ts';

interface ConnectFlags extends PolicyFlags, ServerFlags {
  listen?: string;
  allowAnySoftware?: boolean;
  attestEveryConnection?: boolean;
  maxAge?: string;
  receipts?: string;
  allowHost?: string[];
  allowOrigin?: string[];
}

const HELP = `
While the server fails verification, each request gets 502 with the reason, and nothing is sent on.

With a command, the port lasts until the command ends, and teegate ends with its status. The command finds the port in
OPENAI_BASE_URL, ANTHROPIC_BASE_URL and OLLAMA_HOST.

Examples:
  teegate connect https://gate.example --policy policy.json -- python app.py
  teegate connect https://gate.example --measurement <hex> --listen 127.0.0.1:8080
  curl http://127.0.0.1:8080/v1/models -H "Authorization: Bearer $KEY"`;

function readListen(text: string): { host: string; port: number } {
  const [, host = '127.0.0.1', port] = /^(?:(?:\[?(.+?)\]?)?:)?(\d{1,5})$/.exec(text.trim()) ?? [];
  if (!port || Number(port) > 65535) throw new UsageError(`--listen: expected HOST:PORT, found "${text}"`);
  if (!isLoopback(host))
    throw new UsageError(`--listen: this port is not encrypted, so ${host} must be a loopback address`);
  return { host, port: Number(port) };
}

/** Any scheme will do, since desktop apps have their own. */
function addOrigin(text: string, earlier: string[] = []): string[] {
  const origin = text.trim().replace(/\/$/, '').toLowerCase();
  if (/^[a-z][\w+.-]*:\/\/[^/*\s]+$/.test(origin)) return [...earlier, origin];
  throw new UsageError(`--allow-origin: expected an origin such as http://localhost:3000, found "${text}"`);
}

function addHost(text: string, earlier: string[] = []): string[] {
  const name = text.trim().toLowerCase();
  if (/^([\w.-]{1,253}|\[[\da-f:.]+\])$/.test(name)) return [...earlier, name];
  throw new UsageError(`--allow-host: expected a name without a port, such as host.docker.internal, found "${text}"`);
}

/** A stray word, such as a second file after `--policy`, must not be run as a program. */
function checkCommand(words: string[]): void {
  const dashes = process.argv.indexOf('--');
  const after = dashes < 0 ? 0 : process.argv.length - dashes - 1;
  if (words.length > after) throw new UsageError(`unexpected argument "${words[0]}"; a command goes after --`);
  if (dashes >= 0 && !words[0]) throw new UsageError('expected a command after --, such as python app.py');
}

/** A folder that cannot be written should be heard of now, not after a request has been paid for. */
async function saveReceiptsIn(folder: string): Promise<OnReceipt> {
  const trial = join(folder, `.${randomUUID()}.tmp`);
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    // Permissions do not show a full disk, or one without the hard links that this needs.
    await writeAtomic(trial, '\n', { exclusive: true });
    await rm(trial);
  } catch (cause) {
    throw new UsageError(`--receipts: cannot write to "${folder}": ${messageOf(cause)}`, { cause });
  }
  return (saved, { id }) => writeAtomic(join(folder, `${id}.json`), `${JSON.stringify(saved)}\n`, { exclusive: true });
}

async function connect(target: string, command: string[], flags: ConnectFlags): Promise<void> {
  checkCommand(command);
  const hasCommand = command.length > 0;
  const { origin, pathname, search } = httpsUrl(target);
  if (pathname !== '/' || search) throw new UsageError(`paths are forwarded as they are, so give just ${origin}`);
  const { host, port } = readListen(flags.listen ?? (hasCommand ? '0' : '8080'));
  const {
    allowAnySoftware,
    attestEveryConnection,
    maxAge,
    allowHost: allowedHosts = [],
    allowOrigin: allowedOrigins = [],
  } = flags;
  const options = { ...(await readPolicyFlags(flags)), ...(await readServerFlags(flags)) };
  if (!allowAnySoftware) {
    requirePins([options.policy ?? {}].flat(), 'give --measurement or a --policy that does, or --allow-any-software');
  }
  // A mistake in the proxy's address should be heard of now, not at the first request.
  if (flags.allowProxy) proxyFor(new URL(origin));
  let lastSaid = '';
  function say(text: string): void {
    if (text !== lastSaid) text.split('\n').forEach(note);
    lastSaid = text;
  }
  const onVerified = (result: VerifyResult): void => say(`${origin}: ${formatVerdict(result).join('\n')}`);
  const onReceipt = flags.receipts === undefined ? undefined : await saveReceiptsIn(flags.receipts);
  const settings = { ...options, allowAnySoftware, attestEveryConnection, maxAge, onVerified, onReceipt };
  await loadUndici();
  const connector = new AttestedConnector(settings);
  const server = createConnectServer({
    gate: new URL(origin),
    opener: () => connector.opener(),
    allowedHosts,
    allowedOrigins,
    receipts: connector.receipts,
    onFailure: say,
  });
  const stop = hasCommand ? undefined : stopRequested();
  await once(server.listen(port, host), 'listening');
  // A failed accept, as when descriptors run out, must not end the process.
  server.on('error', (error) => say(`cannot accept a connection: ${messageOf(error)}`));
  const bound = server.address() as AddressInfo;
  const base = `http://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`;
  if (!hasCommand) print(base);
  // For the person at the terminal, who should learn now whether requests will be sent. No request rests on it.
  new AttestedConnector(settings)
    .opener()(new URL(origin))
    .then(
      (socket) => socket.destroy(),
      (error) => say(`${origin} is not verified: ${messageOf(error)}`),
    );
  const status = await (stop ? stop.then(() => 0) : runChild(command, base, bound.address));
  // An attestation under way would hold the process until its timeout, with nobody left to answer.
  process.exit(status);
}

export function define(command: Command): void {
  command
    .argument('<url>', "the gate's https: origin")
    .argument('[command...]', 'a program to run against the gate, with its arguments')
    .usage('<url> [options] [-- <command...>]')
    .option(
      '--listen <host:port>',
      'a loopback address for plain HTTP (default: 127.0.0.1:8080, or a free port for a command)',
    )
    .option('--allow-host <name>', 'another Host to accept, such as host.docker.internal (repeatable)', addHost)
    .option('--allow-origin <origin>', 'a web page or app that may use the port (repeatable)', addOrigin)
    .option('--allow-any-software', 'accept genuine hardware whatever it runs')
    .option('--attest-every-connection', 'trust no key, only connections; implies --no-fallback')
    .option('--receipts <dir>', 'ask for a receipt for each reply, and save it there as ID.json')
    .option('--max-age <duration>', "how long a proof lasts (default: the policy's max-age, or 10m)");
  addServerFlags(addPolicyFlags(command, { saved: false }))
    .addHelpText('after', HELP)
    .action(connect);
}
