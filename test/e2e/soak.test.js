/** Mixed load while everything around the gate fails in turn. `npm run soak` runs it for ten minutes. */
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { createSigner, issueKey } from '../../src/access/signer.ts';
import { verify } from '../../src/verify/index.ts';
import { bearer, begin, eventually, isQuestion, KEYED, newKey, readiness, scrape, spawnGate } from '../support/gate.js';
import { standInMachine } from '../support/machine.js';
import { describeWith } from '../support/needs.js';
import { createProbe } from '../support/probe.js';
import { freePort, listen } from '../support/servers.js';
import { startRedis } from '../support/services.js';

const SECONDS = Number(process.env.SOAK_SECONDS ?? 15);
/** Enough that a worker reads its streams once in each interval. Each has a key, so a 429 shows a place that was not freed. */
const CALLERS = 64;
const total = (values) => values.reduce((a, b) => a + b);
const OURS = '/.well-known/teegate-attestation';

const inTime = (work) => Promise.race([work, sleep(30_000, 'hung', { ref: false })]);

/** Events that only this prompt gives, so that a reply meant for someone else shows. */
const eventsFor = (prompt) =>
  [...Array(20).keys()].map(
    (n) =>
      `data: ${createHash('sha256')
        .update(prompt + n)
        .digest('hex')}\n\n`,
  );

async function startFlakyUpstream(counts) {
  const upstream = { mode: 'well' };
  const server = createServer(async (req, res) => {
    if (isQuestion(req)) return res.end();
    if (req.url !== '/chat' || req.headers['x-must-be-refused']) counts.unauthorised++;
    const events = eventsFor(String(Buffer.concat(await req.toArray().catch(() => []))));
    if (upstream.mode === 'hang') return;
    res.setHeader('content-type', 'text/event-stream');
    for (const event of events) {
      await sleep(10, res.write(event));
      if (upstream.mode === 'reset') return req.socket.destroyed || req.socket.resetAndDestroy();
    }
    res.end();
  });
  return Object.assign(upstream, { server, port: await listen(server) });
}

/** Resolves to nothing if the client was shown that the reply failed. */
async function ask(port, path, { body, cancelAfterMs, ...options }) {
  const { upload, response, cancel } = begin(port, path, { method: body ? 'POST' : 'GET', ...options });
  const closed = new Promise((resolve) => upload.on('close', () => setImmediate(resolve)));
  upload.end(body);
  if (cancelAfterMs) return void (await sleep(cancelAfterMs).then(cancel));
  const reply = await Promise.race([response, closed]).catch(() => {});
  const chunks = await reply?.stream.toArray().catch(() => {});
  // Node's HTTP/2 client reports a lost connection through `rstCode` alone.
  return chunks && !upload.rstCode
    ? { status: reply.status, text: String(Buffer.concat(chunks)).replace(/^: *\n/gm, '') }
    : undefined;
}

function startLoad(port, counts) {
  const refusable = [newKey({ issuedAt: new Date(0) }), issueKey(createSigner()), ''];
  const keys = Array.from({ length: CALLERS }, () => newKey());
  let running = true;

  async function step(turn, session, key) {
    const body = randomUUID().repeat(turn % 7 === 0 ? 3000 : 1);
    const headers = bearer(key);
    if (turn % 10 === 1) {
      const wrongPath = turn % 4 === 1;
      const credential = wrongPath ? headers : bearer(refusable[turn % 3]);
      const reply = await ask(port, wrongPath ? '/admin' : '/chat', {
        session,
        body,
        headers: { ...credential, 'x-must-be-refused': '1' },
      });
      return reply && ([401, 403, 429].includes(reply.status) ? 'refused' : 'unauthorised');
    }
    if (turn % 10 === 2) return (await ask(port, '/chat', { session, body, headers, cancelAfterMs: 8 })) ?? 'cancelled';
    if (turn % 20 === 3 && session?.socket) {
      const channel = { certificate: session.socket.getPeerCertificate().raw, nonce: Buffer.from(body.slice(0, 32)) };
      const reply = await ask(port, `${OURS}?nonce=${channel.nonce.toString('hex')}`, { session });
      if (reply?.status !== 200) return undefined;
      return verify(Buffer.from(reply.text), { allowSimulated: true, channel }).then(
        () => 'attested',
        () => 'wrong',
      );
    }
    const reply = await ask(port, '/chat', { session, body, headers });
    if (!reply || [502, 504].includes(reply.status)) return undefined;
    const expected = eventsFor(body).join('');
    if (reply.status === 200 && expected.startsWith(reply.text))
      return reply.text === expected ? 'correct' : 'truncated';
    return 'wrong';
  }

  const callers = Array.from({ length: CALLERS }, async (_, caller) => {
    let session;
    for (let turn = caller; running; turn++) {
      if (caller % 2 && (!session || session.closed || session.destroyed)) {
        session = connect(`https://127.0.0.1:${port}`, { rejectUnauthorized: false }).on('error', () => {});
        if ((await inTime(once(session, 'connect').catch(() => {}))) === 'hung') counts.hung++;
      } else counts[(await inTime(step(turn, session, keys[caller]))) ?? 'flagged']++;
    }
    session?.destroy();
  });
  return () => {
    running = false;
    return Promise.all(callers);
  };
}

function countSockets(pids) {
  const link = (path) => {
    try {
      return readlinkSync(path);
    } catch {
      return '';
    }
  };
  return pids.flatMap((pid) =>
    readdirSync(`/proc/${pid}/fd`).filter((fd) => link(`/proc/${pid}/fd/${fd}`).startsWith('socket:')),
  ).length;
}

describeWith(['redis-server', '/proc/self/fd'], 'soak', () => {
  it(
    'gives no wrong, silently truncated or unauthorised reply, and returns to its baseline',
    async () => {
      const counts = {
        correct: 0,
        attested: 0,
        refused: 0,
        cancelled: 0,
        flagged: 0,
        hung: 0,
        wrong: 0,
        truncated: 0,
        unauthorised: 0,
      };
      const [upstream, machine, metrics] = [
        await startFlakyUpstream(counts),
        await standInMachine('dstack'),
        await freePort(),
      ];
      let redis = await startRedis();
      const settings = {
        ...{
          ...KEYED,
          workers: 2,
          verbose: false,
          paths: ['/chat'],
          'rate-limit': 1000,
          'redis-url': redis.url,
          'metrics-port': metrics,
        },
        'upstream-port': upstream.port,
        upstream: { 'headers-timeout': '1s', 'idle-timeout': '1s', server: 'other' },
        limits: { 'concurrent-requests': 8, 'http2-resets': 1000 },
        tls: { 'self-signed-lifetime': '9s' },
        attestation: { 'device-root': machine.options.root, 'rate-limit': 0 },
        collateral: { 'pcs-url': machine.pcs.url },
      };
      const { nodeArgs, read } = createProbe();
      const gate = await spawnGate(settings, null, { args: [], nodeArgs });
      const { pid } = gate.child;
      const workers = () => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ').map(Number);
      const logged = (message) => gate.logs().filter(({ msg }) => msg === message).length;
      const during = (target, field, value, normal) => async () => {
        target[field] = value;
        await sleep(1500);
        target[field] = normal;
      };
      const faults = [
        during(upstream, 'mode', 'hang', 'well'),
        during(upstream, 'mode', 'reset', 'well'),
        async function restartUpstream() {
          upstream.server.close().closeAllConnections();
          await sleep(500);
          await once(upstream.server.listen(upstream.port, '127.0.0.1'), 'listening');
        },
        async function killRedis() {
          await redis.kill().then(() => sleep(1000));
          redis = await startRedis(redis.port);
        },
        async function reload() {
          const reloads = logged('config reloaded');
          gate.rewrite({ 'rate-limit': 1001 + reloads });
          gate.child.kill('SIGHUP');
          await eventually(() => logged('config reloaded')).toBe(reloads + 1);
        },
        // Always the younger one, so that the other lives long enough to show a leak.
        () => process.kill(workers().at(-1), 'SIGKILL'),
        async function failDevice() {
          machine.fault = 'EIO';
          await eventually(() => readiness(metrics)).toContain('device is failing');
          machine.fault = undefined;
          await eventually(() => readiness(metrics)).toBe('ready');
        },
      ];
      async function underLoad(seconds, disturb) {
        const stop = startLoad(gate.port, counts);
        const end = Date.now() + seconds * 1000;
        do for (const fault of disturb) await Promise.resolve(fault()).then(() => sleep(300));
        while (Date.now() < end);
        await stop();
        await eventually(() => scrape(metrics)).toMatchObject({
          teegate_workers: 2,
          teegate_redis_up: 1,
          teegate_open_streams: 0,
          teegate_open_connections: 0,
        });
        // Until idle upstream connections and the scrape's own have closed.
        await sleep(6500);
        const pids = [pid, ...workers()];
        const held = await Promise.all(pids.map(read));
        const megabytes = (kind) => held.map((memory) => Math.round(memory[kind] / 1e5) / 10);
        return { sockets: countSockets(pids), liveMb: megabytes('live'), residentMb: megabytes('resident') };
      }

      const baseline = await underLoad(SECONDS / 5, [() => {}]);
      const after = await underLoad(SECONDS, faults);
      console.log(JSON.stringify({ ...counts, certificates: logged('certificate attested'), baseline, after }));
      expect(counts).toMatchObject({ hung: 0, wrong: 0, truncated: 0, unauthorised: 0 });
      expect(
        Math.min(counts.correct, counts.attested, counts.refused, counts.flagged, logged('certificate attested') - 1),
      ).toBeGreaterThan(0);
      expect(logged('a worker died; starting another')).toBe(logged('config reloaded'));
      await eventually(() => countSockets([pid, ...workers()])).toBeLessThanOrEqual(baseline.sockets);
      // The slack is for code compiled since, caches that fill to their limits, and the allocator's free lists.
      expect(total(after.liveMb)).toBeLessThan(total(baseline.liveMb) * 1.15);
      expect(total(after.residentMb)).toBeLessThan(total(baseline.residentMb) * 1.3);
    },
    (SECONDS * 1.2 + 180) * 1000,
  );
});
