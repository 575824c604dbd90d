/** dstack's guest agent, which makes TDX quotes for the containers beside it. */
import { join } from 'node:path';
import { fromHex, toBase64 } from '../../util/bytes.ts';
import { exists } from '../machine.ts';
import type { Attester, MachineOptions } from '../types.ts';
import { askService } from './json-service.ts';

const FOLDERS = ['/var/run', '/run', '/var/run/dstack', '/run/dstack'];
const AGENTS = [
  { socket: 'dstack.sock', path: '/GetQuote', extra: {} },
  // The older agent hashes the data unless told not to.
  { socket: 'tappd.sock', path: '/prpc/Tappd.TdxQuote?json', extra: { hash_algorithm: 'raw' } },
];

export async function findDstack({ root = '/' }: MachineOptions): Promise<(typeof AGENTS)[number] | undefined> {
  for (const agent of AGENTS) {
    for (const socket of FOLDERS.map((folder) => join(root, folder, agent.socket))) {
      if (await exists(socket)) return { ...agent, socket };
    }
  }
  return undefined;
}

export async function openDstack(options: MachineOptions): Promise<Attester> {
  const agent = await findDstack(options);
  if (!agent) throw new Error(`found no dstack.sock in ${FOLDERS.join(', ')}; mount it into this container`);
  return {
    async collect(reportData) {
      const request = { report_data: Buffer.concat([reportData], 64).toString('hex'), ...agent.extra };
      const reply = await askService(`http://localhost${agent.path}`, { socketPath: agent.socket }, request);
      const quote = fromHex(reply.quote?.replace(/^0x/, '') ?? '');
      if (!quote?.length) throw new Error(`${agent.socket} answered without a quote in hex`);
      const { event_log, vm_config } = reply;
      return [{ kind: 'tdx', blob: toBase64(quote), ...(event_log && { event_log }), ...(vm_config && { vm_config }) }];
    },
  };
}
