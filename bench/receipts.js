/** What a receipt adds to the gate's CPU for a whole stream. */
import { once } from 'node:events';
import { Agent, request } from 'node:https';
import { AUTHORIZATION, COUNTING, inLab, interleave, PATH, printTable, printTarget, ratio } from './lab.js';

const [TOKENS, STREAMS, ROUNDS] = [500, 100, 7];
const BODY = JSON.stringify({ model: 'm', messages: [{ role: 'user', content: 'Hi' }], stream: true });
const ASK = { 'x-teegate-receipt': 'ab'.repeat(32) };

async function stream({ port }, agent, asks) {
  const headers = { authorization: AUTHORIZATION, ...(asks && ASK) };
  const path = `${PATH}?every=10&tokens=${TOKENS}`;
  const [reply] = await once(
    request({ host: '127.0.0.1', port, path, method: 'POST', headers, agent }).end(BODY),
    'response',
  );
  const text = (await reply.setEncoding('latin1').toArray()).join('');
  if (!text.endsWith('[DONE]\n\n') || /^:\S+ ey/m.test(text) !== asks)
    throw new Error(`a stream failed:\n${text.slice(-999)}`);
}

export function run() {
  return inLab(async (lab) => {
    const gate = await lab.teegate(await lab.modelUpstream(), { ...COUNTING, receipts: true });
    const agent = new Agent({ keepAlive: true, rejectUnauthorized: false });
    async function measure(asks) {
      const before = gate.cpuMicroseconds();
      await Promise.all(Array.from({ length: STREAMS }, () => stream(gate, agent, asks)));
      return { cpu: (gate.cpuMicroseconds() - before) / STREAMS };
    }
    await interleave([true, false], 2, measure);
    const [asked, plain] = await interleave([true, false], ROUNDS, measure);
    agent.destroy();
    printTable(`A stream of ${TOKENS} tokens: ${STREAMS} streams, 100 a second each`, [
      ['', 'CPU µs each'],
      ['with a receipt', asked.cpu.toFixed(0)],
      ['without', plain.cpu.toFixed(0)],
    ]);
    printTarget('CPU, times that without', ratio('cpu', asked, plain), 'at most', 1.2);
  });
}
