import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import type { Command } from 'commander';
import { createSigner, issueKey } from '../../access/signer.ts';
import { attestedFetch, verifyServer } from '../../client/index.ts';
import { type Gate, startGate } from '../../gate/index.ts';
import { codeOf } from '../../util/errors.ts';
import { silentLog } from '../../util/log.ts';
import { createDemoUpstream } from '../demo-upstream.ts';
import { portNumber } from '../flags/parsers.ts';
import { print } from '../output/print.ts';
import { formatVerdict } from '../output/report.ts';
import { stopRequested } from '../signals.ts';

const USUAL_PORT = 8443;
const GPUS = 8;
const PROMPT = 'Hello from a confidential VM';
const CHAT = JSON.stringify({ model: 'demo', stream: true, messages: [{ role: 'user', content: PROMPT }] });

/** With no port asked for, it takes the usual one if that is free and any other if not. */
async function startDemoGate(upstreamPort: number, publicKey: string, port: number | undefined): Promise<Gate> {
  const settings = {
    'listen-host': '127.0.0.1',
    'listen-port': port ?? USUAL_PORT,
    'upstream-port': upstreamPort,
    'api-signer-public-key': publicKey,
    paths: ['/v1/chat/completions', '/v1/models'],
    'rate-limit': 5,
    'rate-burst': 20,
    attestation: { gpus: GPUS },
    'verification-page': true,
    'drain-timeout': '1s',
  };
  try {
    return await startGate(settings, { simulate: true, log: silentLog });
  } catch (error) {
    if (port !== undefined || codeOf((error as Error).cause) !== 'EADDRINUSE') throw error;
    return startDemoGate(upstreamPort, publicKey, 0);
  }
}

function invitation(url: string, key: string, measurement: string): string {
  // Under `npm start` the command is not installed, and npx would fetch whatever package has its name.
  const teegate = process.env.npm_lifecycle_event ? `node "${process.argv[1]}"` : 'teegate';
  const trust = `--allow-simulated --measurement ${measurement}`;
  return `The gate is at ${url}, on a SIMULATED TEE with ${GPUS} SIMULATED GPUs. In another terminal:

  export KEY=${key}

Verify it:
  ${teegate} verify ${url} ${trust}

Chat, without verifying:
  curl -kN ${url}/v1/chat/completions -H "Authorization: Bearer $KEY" -d '${CHAT}'

Give any tool a local port that verifies the gate first:
  ${teegate} connect ${url} --listen 127.0.0.1:8080 ${trust}

Verify it in a browser (accept the self-signed certificate):
  ${url}/.well-known/teegate-verify

Ctrl-C stops it.`;
}

async function chatOnce(url: string, key: string, measurement: string): Promise<string> {
  const fetch = attestedFetch({
    measurements: [measurement],
    policy: { gpus: { 'min-count': GPUS } },
    allowSimulated: true,
  });
  const headers = { authorization: `Bearer ${key}`, 'content-type': 'application/json' };
  const response = await fetch(`${url}/v1/chat/completions`, { method: 'POST', headers, body: CHAT });
  const events = (await response.text()).match(/(?<=^data: )\{.*/gm) ?? [];
  const reply = events.map((event) => JSON.parse(event).choices[0].delta.content ?? '').join('');
  if (!reply.endsWith(PROMPT)) throw new Error(`the demo's request failed with status ${response.status}`);
  return reply;
}

async function demo(flags: { once?: boolean; port?: number }): Promise<void> {
  const port = flags.port ?? (flags.once ? 0 : undefined);
  const signer = createSigner();
  const upstream = createDemoUpstream().listen(0, '127.0.0.1').unref();
  await once(upstream, 'listening');
  const gate = await startDemoGate((upstream.address() as AddressInfo).port, signer.publicKey, port);
  try {
    const [url, key] = [`https://127.0.0.1:${gate.port}`, issueKey(signer)];
    const result = await verifyServer(url, { allowSimulated: true, offline: true });
    const measurement = result.claims.launch_digest;
    if (flags.once) {
      print(formatVerdict(result).join('\n'));
      print(`Its ${result.gpus?.length} SIMULATED GPUs are attested too.`);
      print(`A chat over the verified connection: ${await chatOnce(url, key, measurement)}`);
    } else {
      const stop = stopRequested();
      print(invitation(url, key, measurement));
      await stop;
    }
  } finally {
    await gate.close();
    upstream.close().closeAllConnections();
  }
}

export function define(command: Command): void {
  command
    .option('--once', 'verify the gate, make one request through it and exit')
    .option('--port <port>', `the gate's port on 127.0.0.1 (default: ${USUAL_PORT} if it is free)`, portNumber)
    .addHelpText('after', '\nExample:\n  teegate demo --once')
    .action(demo);
}
