/** Puts a gate together, and takes it apart in the opposite order. */
import { LocalLimiter } from '../access/limiter.ts';
import type { RedisLimiter } from '../access/redis.ts';
import { openDevice } from '../attest/device.ts';
import type { Device, DeviceOptions } from '../attest/types.ts';
import { Challenges } from '../certs/challenges.ts';
import { findWarnings } from '../config/conflicts.ts';
import type { Config } from '../config/schema.ts';
import type { Log } from '../util/log.ts';
import { collateralOptions } from './attestation/trust.ts';
import { Core } from './core.ts';
import { privateSource, publicSource } from './identities.ts';
import type { Reading } from './metrics.ts';
import { checkReloadableFiles } from './preflight.ts';
import { serveHttpChallenges, serveOperations } from './side-ports.ts';
import type { CoreServices, Fronts, Ports } from './state.ts';

export interface RunningGate {
  ports: Ports;
  reload(config: Config): Promise<void>;
  close(): Promise<void>;
}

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

function readings(
  core: Core,
  device: Device,
  fronts: Fronts,
  shared: RedisLimiter | undefined,
  ready: boolean,
): Reading[] {
  const { public: shown, private: own, config, halted } = core.state;
  return [
    ['teegate_ready', 'Whether /readyz answers 200.', () => Number(ready)],
    ['teegate_simulated', 'Whether the TEE is simulated.', () => Number(device.simulated)],
    ['teegate_workers', 'Processes that are serving.', () => fronts.count()],
    [
      'teegate_certificate_expiry_timestamp_seconds',
      'When the certificate expires.',
      () => shown && shown.identity.notAfter / 1000,
    ],
    [
      'teegate_certificate_lifetime_seconds',
      "The certificate's whole lifetime.",
      () => shown && (shown.identity.notAfter - shown.identity.notBefore) / 1000,
    ],
    [
      'teegate_mtls_certificate_expiry_timestamp_seconds',
      'When the private certificate expires.',
      () => own && own.identity.notAfter / 1000,
    ],
    [
      'teegate_attestation_age_seconds',
      'Since the last good document.',
      () => (Date.now() - core.attestor.attestedAt) / 1000,
    ],
    ['teegate_attestation_device_up', "Whether the device's last report was good.", () => Number(!device.failure())],
    ['teegate_attestation_waiting', 'Callers waiting for fresh evidence.', () => core.attestor.waiting],
    [
      'teegate_dependencies_up',
      'Whether the required dependencies verify.',
      () => (config.dependencies.required ? Number(!halted) : undefined),
    ],
    ['teegate_redis_up', 'Whether limits are being shared through Redis.', () => shared && Number(shared.healthy)],
    [
      'teegate_redis_fallbacks_total',
      'Requests decided by local limits because Redis failed.',
      () => shared?.fallbacks,
    ],
  ];
}

export async function runGate(config: Config, simulate: Simulated, log: Log): Promise<RunningGate> {
  const undo: (() => unknown)[] = [];
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    closing ??= undo.reduceRight<Promise<void>>((earlier, step) => earlier.finally(step), Promise.resolve());
    return closing;
  }

  try {
    await checkReloadableFiles(config);
    const device = await openDevice(deviceOptions(config, simulate, log));
    undo.push(() => device.close());
    if (device.simulated) log.warn({}, 'the TEE is SIMULATED: its evidence proves nothing');
    for (const warning of findWarnings(config)) log.warn({}, warning);

    let shared: RedisLimiter | undefined;
    let challenges = new Challenges();
    if (config['redis-url']) {
      const { connectRedis, RedisLimiter } = await import('../access/redis.ts');
      const redis = await connectRedis(config['redis-url']);
      shared = new RedisLimiter(redis, log);
      challenges = new Challenges(redis);
      undo.push(() => [shared?.close(), redis.disconnect()]);
    }

    const sources = { public: await publicSource(config, challenges, log), private: await privateSource(config, log) };
    const core = await Core.open(config, device, sources, log);
    undo.push(() => core.close());
    const services: CoreServices = {
      limiter: shared ?? new LocalLimiter(),
      document: (request, signal) => core.attestor.answer(request, signal),
      challenge: (name) => challenges.find(name),
    };
    const open =
      config.workers > 1 ? (await import('./workers/primary.ts')).openWorkers : (await import('./front.ts')).openFront;
    const fronts = await open(core.state, services, log);
    // Health is served until the last stream has drained.
    const drain = (): Promise<void> => fronts.close(config['drain-timeout']);
    undo.push(drain);

    if (config['metrics-port']) {
      const { PROCESS, readAll, render } = await import('./metrics.ts');
      const problems = (): string[] => [
        ...(closing ? ['shutting down'] : fronts.count() === 0 ? ['no worker is running'] : []),
        ...core.problems(),
      ];
      const metrics = async (): Promise<string> => {
        const own = [
          ...readings(core, device, fronts, shared, problems().length === 0),
          ...(config.workers > 1 ? PROCESS : []),
        ];
        return render([await readAll(own), ...(await fronts.metrics())]);
      };
      undo.unshift(
        await serveOperations(config['metrics-port'], config['metrics-host'] ?? config['listen-host'], {
          problems,
          metrics,
        }),
      );
    }
    if (config.domain.length > 0 && config.acme.challenge === 'http-01') {
      undo.push(await serveHttpChallenges(config.acme['http-port'], config['listen-host'], challenges));
    }

    core.run(sources, fronts.update);
    const { main: port, mtls } = fronts.ports;
    log.info({ port, mtls_port: mtls, platform: device.platform, workers: config.workers }, 'listening');
    return { ports: fronts.ports, reload: (wanted) => core.reload(wanted), close };
  } catch (error) {
    await close();
    throw error;
  }
}
