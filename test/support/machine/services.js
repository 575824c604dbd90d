/** dstack's guest agent and Azure's metadata service. */
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { toPem } from '../../../src/util/pem.ts';

function jsonServer(machine, routes) {
  return createServer(async (request, response) => {
    const route = `${request.method} ${request.url}`;
    machine.requests.push(route);
    try {
      const body = request.method === 'POST' ? await json(request) : undefined;
      response.end(JSON.stringify(await routes[route](body, request.headers)));
    } catch (error) {
      response.writeHead(400).end(JSON.stringify({ error: error.message }));
    }
  });
}

export function dstackAgent(machine) {
  async function quote({ report_data }) {
    const bytes = await machine.produce(Buffer.from(report_data, 'hex'), (data) => machine.cpu.quote(data));
    return { quote: bytes?.toString('hex') ?? '', event_log: machine.cpu.dstackLog };
  }
  return jsonServer(machine, {
    'POST /GetQuote': async (body) => ({ ...(await quote(body)), report_data: body.report_data, vm_config: '{}' }),
    'POST /prpc/Tappd.TdxQuote?json': (body) => quote(body.hash_algorithm === 'raw' ? body : { report_data: '' }),
  });
}

export function metadataService(machine) {
  const { cpu } = machine;
  const guarded = (answer) => (body, headers) => {
    if (headers.metadata !== 'true' || machine.fault === 'metadata') throw new Error('bad request');
    return answer(body);
  };
  return jsonServer(machine, {
    'GET /metadata/THIM/amd/certification': guarded(() => ({
      vcekCert: toPem(cpu.leaf),
      certificateChain: toPem(cpu.ask) + toPem(cpu.root),
    })),
    'POST /acc/tdquote': guarded(({ report }) => {
      const tdReport = Buffer.from(report, 'base64url');
      if (tdReport.length !== 1024 || tdReport[0] !== 0x81) throw new Error('not a TDREPORT');
      return { quote: cpu.quote(tdReport.subarray(128, 192)).toString('base64url') };
    }),
  });
}
