/** What the metrics port says of the gate as a whole. */

import type { RedisLimiter } from '../../access/redis.ts';
import type { Gpus } from '../../attest/gpu/gpus.ts';
import type { Device } from '../../attest/types.ts';
import type { Core } from '../core/core.ts';
import type { Fronts } from '../core/state.ts';
import type { UpstreamHealth } from '../core/upstream-health.ts';
import type { Billing } from '../core/usage/billing.ts';
import { PROCESS, type Reading, readAll, render, snapshotOf } from '../metrics/metric.ts';
import type { Health } from './side-ports.ts';

interface Parts {
  core: Core;
  device: Device;
  gpus: Gpus | undefined;
  fronts: Fronts;
  shared: RedisLimiter | undefined;
  upstream: UpstreamHealth | undefined;
  ledger: Billing;
  isClosing(): boolean;
}

function readings({ core, device, gpus, fronts, shared, upstream }: Parts, ready: boolean): Reading[] {
  const { state, attestor } = core;
  const [shown, own] = [state.public?.identity, state.private?.identity];
  const lifetime = shown && (shown.notAfter - shown.notBefore) / 1000;
  const dependenciesUp = state.config.dependencies.required
    ? Number(!state.halted.includes('dependencies'))
    : undefined;
  const bound = gpus?.current().statement;
  const gpusAge = bound && (Date.now() - Date.parse(bound.collected_at)) / 1000;
  return [
    ['teegate_ready', 'Whether /readyz answers 200.', () => Number(ready)],
    ['teegate_simulated', 'Whether the TEE is simulated.', () => Number(device.simulated)],
    ['teegate_workers', 'Processes that are serving.', () => fronts.count()],
    ['teegate_certificate_expiry_timestamp_seconds', 'When it expires.', () => shown && shown.notAfter / 1000],
    ['teegate_certificate_lifetime_seconds', "The certificate's whole lifetime.", () => lifetime],
    ['teegate_mtls_certificate_expiry_timestamp_seconds', 'When it expires.', () => own && own.notAfter / 1000],
    ['teegate_attestation_age_seconds', 'Since the last document.', () => (Date.now() - attestor.attestedAt) / 1000],
    ['teegate_attestation_device_up', "Whether the device's last report was good.", () => Number(!device.failure())],
    ['teegate_attestation_waiting', 'Callers waiting for fresh evidence.', () => attestor.waiting],
    ['teegate_gpus_up', "Whether the GPUs' last refresh passed.", () => gpus && Number(!gpus.failing())],
    ['teegate_gpus', 'GPUs in the evidence that last passed.', () => bound?.count],
    ['teegate_gpu_evidence_age_seconds', 'Since that evidence was collected.', () => gpusAge],
    [
      'teegate_upstream_up',
      "Whether every upstream's health path answers.",
      () => upstream && Number(upstream.down().length === 0),
    ],
    ['teegate_dependencies_up', 'Whether the required dependencies verify.', () => dependenciesUp],
    ['teegate_redis_up', 'Whether limits are being shared through Redis.', () => shared && Number(shared.healthy)],
    ['teegate_redis_fallbacks_total', 'Requests decided without Redis because it failed.', () => shared?.fallbacks],
    // A lone front is in this process, and reports it.
    ...(state.config.workers > 1 ? PROCESS : []),
  ];
}

export function healthOf(parts: Parts): Health {
  const { core, fronts, upstream, ledger, isClosing } = parts;
  function problems(): string[] {
    // One model's outage must not take the others out of service.
    const allDown = upstream?.down().length === (core.state.config.upstreams?.length ?? 1);
    const others = [...core.problems(), ...ledger.problems(), ...(allDown ? ['the upstream is not healthy'] : [])];
    if (isClosing()) return ['shutting down', ...others];
    return fronts.count() === 0 ? ['no worker is running', ...others] : others;
  }
  return {
    problems,
    metrics: async () => {
      const own = [...readAll(readings(parts, problems().length === 0)), ...ledger.metrics()];
      return render([await snapshotOf(own), ...(await fronts.metrics())]);
    },
  };
}
