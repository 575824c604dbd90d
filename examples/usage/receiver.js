// A receiver for usage.url. It adds each record to a file of JSON lines once, however often the gate sends it.
//   USAGE_TOKEN=secret node receiver.js usage.jsonl 8091
// It also prints each customer's totals for a month in UTC, which is this month unless you name one.
//   node receiver.js usage.jsonl --totals 2027-01
// Give the gate the same token, as `authorization: Bearer secret` in usage.headers.
// It speaks plain HTTP, which a gate accepts on loopback only; put TLS before it anywhere else.
import { createHash, timingSafeEqual } from 'node:crypto';
import { appendFileSync, fsyncSync, ftruncateSync, openSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

const [path = 'usage.jsonl', port = '8091', month = new Date().toISOString().slice(0, 7)] = process.argv.slice(2);
const digest = (text = '') => createHash('sha256').update(text).digest();

/** A crash can leave half a line. Its batch was never acknowledged, so the gate sends it again. */
function* recordsIn(saved) {
  for (let start = 0, end = saved.indexOf('\n'); end !== -1; start = end + 1, end = saved.indexOf('\n', start)) {
    yield JSON.parse(saved.toString('utf8', start, end));
  }
}

function printTotals() {
  if (!/^\d{4}-(0[1-9]|1[0-2])$/.test(month)) throw new Error('expected a month such as 2027-01');
  const totals = new Map();
  for (const record of recordsIn(readFileSync(path))) {
    if (!record.time.startsWith(month)) continue;
    // A key without a customer has a line of its own.
    const who = record.customer ? { customer: record.customer } : { key_id: record.key_id };
    const total = totals.get(JSON.stringify(who)) ?? {
      ...who,
      requests: 0,
      input_tokens: 0,
      output_tokens: 0,
      cached_tokens: 0,
    };
    total.requests++;
    for (const count of ['input_tokens', 'output_tokens', 'cached_tokens']) total[count] += record[count];
    totals.set(JSON.stringify(who), total);
  }
  for (const who of [...totals.keys()].sort()) console.log(JSON.stringify(totals.get(who)));
}

function serve() {
  if (!process.env.USAGE_TOKEN) throw new Error('set USAGE_TOKEN, or anyone could write to the bills');
  const expected = digest(`Bearer ${process.env.USAGE_TOKEN}`);
  const file = openSync(path, 'a');
  const saved = readFileSync(path);
  ftruncateSync(file, saved.lastIndexOf('\n') + 1);
  const seen = new Set(Array.from(recordsIn(saved), ({ id }) => id));

  async function take(request) {
    if (!timingSafeEqual(digest(request.headers.authorization), expected)) return 401;
    if (!(Number(request.headers['content-length']) <= 2 ** 20)) return 413;
    const fresh = (await json(request)).filter(({ id }) => !seen.has(id));
    appendFileSync(file, fresh.map((record) => `${JSON.stringify(record)}\n`).join(''));
    // The gate forgets a record once it is acknowledged, so it must be on the disk first.
    fsyncSync(file);
    for (const { id } of fresh) seen.add(id);
    return 204;
  }

  const server = createServer(async (request, response) => {
    response.writeHead(await take(request).catch(() => 503)).end();
  });
  server.listen(Number(port), '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
}

if (port === '--totals') printTotals();
else serve();
