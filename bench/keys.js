/** Many distinct keys, beside a twin gate that has seen only one. */
import { Pool } from 'undici';
import { issueKey } from './compiled.js';
import { inLab, interleave, PATH, printTable, printTarget, ratio, signer } from './lab.js';
import { wrk } from './requests.js';

const rateOf = (gate) => wrk(gate, 2);

async function present(gate, count) {
  const pool = new Pool(`https://127.0.0.1:${gate.port}`, { connections: 32, connect: { rejectUnauthorized: false } });
  let left = count;
  async function caller() {
    while (left-- > 0) {
      const { statusCode, body } = await pool.request({
        method: 'GET',
        path: PATH,
        headers: { authorization: `Bearer ${issueKey(signer)}` },
      });
      await body.dump();
      if (statusCode !== 200) throw new Error(`a new key got ${statusCode}`);
    }
  }
  await Promise.all(Array.from({ length: 32 }, caller));
  await pool.close();
}

export function run() {
  return inLab(async (lab) => {
    const upstream = await lab.staticUpstream();
    // A bucket that refills this slowly is never idle, so every key leaves an entry behind.
    const limits = { 'rate-limit': 0.001, 'rate-burst': 1e8 };
    const gates = [await lab.teegate(upstream, limits), await lab.teegate(upstream, limits)];
    await interleave(gates, 2, rateOf);
    const rows = [['1', gates[0].megabytes().toFixed(0), '']];
    const ratios = [];
    let seen = 0;
    for (const total of [100_000, 500_000, 1_000_000]) {
      await present(gates[0], total - seen);
      seen = total;
      const megabytes = gates[0].megabytes();
      const [crowded, twin] = await interleave(gates, 9, rateOf);
      ratios.push(ratio('rate', crowded, twin));
      rows.push([total.toLocaleString('en'), megabytes.toFixed(0), ratios.at(-1).toFixed(2)]);
    }
    printTable('Distinct keys', [['keys seen', 'resident MB', "a known key's rate, times the twin's"], ...rows]);
    printTarget('lowest rate ratio', Math.min(...ratios), 'at least', 0.9);
  });
}
