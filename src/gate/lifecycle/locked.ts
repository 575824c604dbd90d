/**
 * A gate that waits for its secrets. It runs in one process, serves only evidence and the route that unlocks it, and
 * touches no GPU, CA or other service of the config. Its TLS and HPKE keys end with it: the gate that serves makes its own.
 */
import type { Device } from '../../attest/types.ts';
import { selfSignedSource } from '../../certs/source.ts';
import { configDigest } from '../../config/digest.ts';
import type { Config } from '../../config/schema.ts';
import type { Secrets } from '../../config/secrets.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { createHttpServer } from '../../http/accept/server.ts';
import { gather } from '../../http/forward/held.ts';
import { receiveBody } from '../../http/forward/request-body.ts';
import { ATTESTATION_PATH, UNLOCK_PATH } from '../../protocol/names.ts';
import { MAX_UNLOCK_BYTES, openSecrets } from '../../sealed/unlock.ts';
import { messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { Core } from '../core/core.ts';
import type { Lock } from '../core/lock.ts';
import type { Ports, State } from '../core/state.ts';
import { readAll, render, snapshotOf } from '../metrics/metric.ts';
import { routeFinder } from '../routes/routes.ts';
import { serveOperations } from '../routes/side-ports.ts';
import { Listener } from './listener.ts';
import type { RunningGate, Unlocked } from './running.ts';

const LOCKED = 'the gate is locked, and waits for "teegate unlock"';
const STARTING = 'the gate has its secrets, and is starting';
/** For the reply to the owner, and for evidence that is being made. */
const CLOSE_MS = 1000;

/** `start` starts the gate that serves, which takes the device over. */
export async function runLocked(
  written: Config,
  lock: Lock,
  device: Device,
  log: Log,
  start: (config: Config, unlocked: Unlocked) => Promise<RunningGate>,
): Promise<RunningGate> {
  const sources = { public: await selfSignedSource(written.tls['self-signed-lifetime'], log) };
  const core = await Core.open(written, lock, device, undefined, sources, log);
  const { config } = core.state;
  const findRoute = routeFinder(config);
  const http = createHttpServer(config.limits, { request: serve, closed() {} }, 1000);
  const listener = new Listener({ config, accept: http.accept });
  const ports: Ports = { main: 0 };
  let closeOperations: (() => void) | undefined;
  let serving: Promise<RunningGate> | undefined;
  let closing: Promise<void> | undefined;
  let fail: (error: unknown) => void;
  const failed = new Promise<never>((_, reject) => {
    fail = reject;
  });
  const status = (): string => (serving ? STARTING : LOCKED);
  const unavailable = (exchange: Exchange): undefined =>
    exchange.refuse('unavailable', { cause: `The service is unavailable: ${status()}.` });

  function serve(exchange: Exchange): void {
    const [path] = exchange.target.split('?', 1);
    const context = { state: core.state, core: { document: core.attestor.answer.bind(core.attestor) } };
    async function answer(): Promise<void> {
      if (path === ATTESTATION_PATH) return findRoute(path, exchange)?.(exchange, context);
      return path === UNLOCK_PATH && exchange.method === 'POST' ? receive(exchange) : unavailable(exchange);
    }
    answer().catch(() => exchange.refuse('internal_error'));
  }

  /** Anybody may send one, so it shares the limits on memory of any other body. */
  function receive(exchange: Exchange): void {
    receiveBody(exchange, MAX_UNLOCK_BYTES, undefined, ({ body }) =>
      gather(exchange, body ?? [], (pieces) => {
        unlock(exchange, Buffer.concat(pieces)).catch(() => exchange.refuse('internal_error'));
      }),
    );
  }

  /** Answers once the gate has started, so that the owner hears whether it did. */
  async function unlock(exchange: Exchange, message: Buffer): Promise<void> {
    const signedFor = core.written;
    let secrets: Secrets;
    try {
      const owner = String(signedFor.secrets['owner-public-key']);
      secrets = await openSecrets(message, { owner, hpke: core.state.hpke, configDigest: configDigest(signedFor) });
      // A bad value leaves the gate locked, so that the owner can try again.
      lock.check(secrets);
    } catch (error) {
      return exchange.refuse('bad_request', { message: messageOf(error) });
    }
    if (serving || closing || signedFor !== core.written) return unavailable(exchange);
    log.info({}, STARTING);
    serving = start(signedFor, { secrets, freePorts });
    try {
      Object.assign(ports, (await serving).ports);
      exchange.reply(204, [], '');
      await closeLock();
    } catch (error) {
      exchange.refuse('internal_error', { cause: 'The gate took its secrets but could not start. Its log says why.' });
      await closeLock();
      fail(error);
    }
  }

  function freePorts(): Ports {
    listener.close();
    closeOperations?.();
    return ports;
  }

  function closeLock(): Promise<void> {
    freePorts();
    closing ??= http.close(CLOSE_MS).then(() => core.close());
    return closing;
  }

  async function update({ public: shown }: State): Promise<void> {
    if (shown) listener.present(shown);
  }

  try {
    await update(core.state);
    ports.main = await listener.listen(config['listen-port']);
    if (config['metrics-port']) {
      const unready = readAll([['teegate_ready', 'Whether /readyz answers 200.', () => 0]]);
      const metrics = async (): Promise<string> => render([await snapshotOf(unready)]);
      closeOperations = await serveOperations(config, { problems: () => [status()], metrics });
    }
  } catch (error) {
    await closeLock();
    throw error;
  }
  core.run(sources, { update, async stage() {}, makeRoom() {} }, undefined);
  log.warn({ secrets: lock.names }, LOCKED);
  log.info({ port: ports.main, platform: device.platform, locked: true }, 'listening');

  return {
    ports,
    failed,
    async reload(wanted) {
      if (!serving) await core.reload(wanted);
      // The gate may have been unlocked meanwhile, under the config from before.
      await (await serving)?.reload(wanted);
    },
    async close() {
      await closeLock();
      const gate = await serving?.catch(() => undefined);
      await (gate ?? device).close();
    },
  };
}
