/** Puts a gate together, and takes it apart in the opposite order. */

import { LocalLimiter } from '../../access/limiter.ts';
import type { RedisLimiter } from '../../access/redis.ts';
import { openDevice } from '../../attest/device.ts';
import type { Device, DeviceOptions } from '../../attest/types.ts';
import { Challenges } from '../../certs/challenges.ts';
import { authoritiesFor } from '../../certs/files.ts';
import { findWarnings } from '../../config/conflicts.ts';
import { upstreamsOf } from '../../config/inference.ts';
import type { Config } from '../../config/schema.ts';
import type { Secrets } from '../../config/secrets.ts';
import { loadUndici } from '../../net/agent.ts';
import type { Log } from '../../util/log.ts';
import { usualQuota } from '../admit/rules.ts';
import { collateralOptions } from '../core/attestation/trust.ts';
import { Core } from '../core/core.ts';
import { gpuCounter, gpusOf } from '../core/gpus.ts';
import { preloadIdentity, privateSource, publicSource } from '../core/identities.ts';
import { configInForce } from '../core/lock.ts';
import { checkReloadableFiles } from '../core/preflight.ts';
import { createReplayGuard } from '../core/replays.ts';
import type { CoreServices } from '../core/state.ts';
import type { UpstreamHealth } from '../core/upstream-health.ts';
import { watchUpstreams } from '../core/upstream-health.ts';
import { openBilling } from '../core/usage/billing.ts';
import { healthOf } from '../routes/health.ts';
import { serveHttpChallenges, serveOperations } from '../routes/side-ports.ts';
import { openFront } from './front.ts';
import { type ImageOptions, lockOf, sayReady } from './image.ts';
import type { RunningGate, Unlocked } from './running.ts';
import { openWorkers } from './workers/primary.ts';

export type Simulated = DeviceOptions['simulate'];

function deviceOptions(config: Config, simulate: Simulated, log: Log): DeviceOptions {
  const { attestation, collateral } = config;
  return {
    platform: attestation.platform,
    simulate,
    simulatedDelayMs: attestation['simulated-delay'],
    vmpl: attestation.vmpl,
    svsm: attestation.svsm
      ? { serviceGuid: attestation['svsm-service'], manifestVersion: attestation['svsm-manifest-version'] }
      : undefined,
    quoteService: attestation['quote-service'],
    reportsPerSecond: attestation['reports-per-second'] || undefined,
    timeoutMs: attestation.timeout,
    root: attestation['device-root'],
    metadataUrl: attestation['metadata-url'],
    collateral: collateral.enabled && { ...collateralOptions(config), refreshMs: collateral['refresh-interval'] },
    log,
  };
}

/** The single upstream's health matters only to `/readyz`. With `upstreams` it also decides who gets requests. */
async function watchHealth(core: Core, log: Log): Promise<UpstreamHealth | undefined> {
  const { config } = core.state;
  const isUsed = config.upstreams || config['metrics-port'];
  if (!isUsed || !upstreamsOf(config).some((upstream) => upstream['health-path'])) return undefined;
  const steer = async (): Promise<unknown> => config.upstreams && core.leaveOut(health.down());
  const health: UpstreamHealth = watchUpstreams(() => core.state.config, steer, core.probe, log);
  if (config.upstreams) await health.asked.then(steer);
  return health;
}

async function serve(
  written: Config,
  device: Device,
  simulate: Simulated,
  log: Log,
  image: ImageOptions,
  unlocked?: Unlocked,
): Promise<RunningGate> {
  const undo: (() => unknown)[] = [() => device.close()];
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    closing ??= undo.reduceRight<Promise<void>>((earlier, step) => earlier.finally(step), Promise.resolve());
    return closing;
  }

  try {
    const secrets: Secrets = unlocked?.secrets ?? new Map();
    const config = configInForce(written, secrets);
    const countGpus = gpuCounter(config, simulate);
    const gpus = await gpusOf(config, simulate, countGpus, log);
    undo.push(() => gpus?.close());

    let shared: RedisLimiter | undefined;
    let challenges = new Challenges();
    if (config['redis-url']) {
      const { connectRedis, RedisLimiter } = await import('../../access/redis.ts');
      const ca = await authoritiesFor(config['redis-url'], config['redis-ca-file']);
      const redis = connectRedis(config['redis-url'], ca, config['redis-password']);
      shared = new RedisLimiter(redis, usualQuota(config), log);
      challenges = new Challenges(redis);
      undo.push(() => [shared?.close(), redis.disconnect()]);
    }
    await shared?.start();

    const sources = { public: await publicSource(config, challenges, log), private: await privateSource(config, log) };
    const core = await Core.open(written, secrets, device, gpus, sources, log);
    undo.push(() => core.close());
    const ledger = await openBilling(() => core.state.config, shared, log);
    undo.push(() => ledger.close());
    const upstream = await watchHealth(core, log);
    undo.push(() => upstream?.close());
    const services: CoreServices = {
      limiter: shared ?? new LocalLimiter(),
      accounts: ledger.accounts,
      document: (request, signal) => core.attestor.answer(request, signal),
      challenge: (name) => challenges.find(name),
      novelty: createReplayGuard(),
      ...core.meetUpstreams(),
    };
    const open = config.workers > 1 ? openWorkers : openFront;
    const fronts = await open(core.state, services, log, unlocked?.freePorts());
    undo.push(() => fronts.close(config['drain-timeout']));

    if (config['metrics-port']) {
      const health = healthOf({
        core,
        device,
        gpus,
        fronts,
        shared,
        upstream,
        ledger,
        isClosing: () => Boolean(closing),
      });
      // First in the list, so that health is served until the last stream has drained.
      undo.unshift(await serveOperations(config, health));
    }
    if (config.domain.length > 0 && config.acme.challenge === 'http-01') {
      undo.push(await serveHttpChallenges(config, challenges));
    }

    core.run(sources, fronts, countGpus);
    // What changed while the fronts were starting.
    if (config.upstreams && upstream) await core.leaveOut(upstream.down());
    await sayReady(image, secrets);
    undo.push(() => core.leave());
    const { main: port, mtls } = fronts.ports;
    log.info({ port, mtls_port: mtls, platform: device.platform, workers: config.workers }, 'listening');
    return { ports: fronts.ports, reload: (wanted) => core.reload(wanted), close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** Resolves once the gate listens, which it does while it is locked too. */
export async function runGate(
  config: Config,
  simulate: Simulated,
  log: Log,
  image: ImageOptions = {},
): Promise<RunningGate> {
  const lock = lockOf(config, image);
  preloadIdentity(config);
  await loadUndici();
  await checkReloadableFiles(config);
  const locked = lock && (await import('./locked.ts'));
  const device = await openDevice(deviceOptions(config, simulate, log));
  if (device.simulated) log.warn({}, 'the TEE is SIMULATED: its evidence proves nothing');
  for (const warning of findWarnings(config, Boolean(lock))) log.warn({}, warning);
  if (!locked) return serve(config, device, simulate, log, image);
  const start = (written: Config, unlocked: Unlocked): Promise<RunningGate> =>
    serve(written, device, simulate, log, image, unlocked);
  return locked.runLocked(config, lock, device, log, start).catch(async (error: unknown) => {
    await device.close();
    throw error;
  });
}
