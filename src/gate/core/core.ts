/** The half of a gate that exists once: it attests each change of identity or config before the fronts are told of it. */
import { randomBytes, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Gpus } from '../../attest/gpu/gpus.ts';
import type { Device } from '../../attest/types.ts';
import type { Identity } from '../../certs/identity.ts';
import { newKeyPair } from '../../certs/key-pair.ts';
import type { IdentitySource } from '../../certs/source.ts';
import { findWarnings } from '../../config/conflicts.ts';
import { configDigest } from '../../config/digest.ts';
import { applyReload } from '../../config/reload.ts';
import type { Config } from '../../config/schema.ts';
import { requireSameConfig, type Secrets, secretNames } from '../../config/secrets.ts';
import { withTinfoilDocument } from '../../tinfoil/gate/presentation.ts';
import { every } from '../../util/deadline.ts';
import { messageOf } from '../../util/errors.ts';
import type { Log } from '../../util/log.ts';
import { Attestor } from './attestation/attestor.ts';
import type { DocumentSources } from './attestation/documents.ts';
import { describeMachine, tlsStatement } from './attestation/statement.ts';
import { openTrust, readProvenance, type TrustServices } from './attestation/trust.ts';
import { createProbe, type ProbeUpstream } from './crowding.ts';
import { checkGpuCount, type GpuCounter } from './gpus.ts';
import { configInForce, isLock, type Lock, lockStatement } from './lock.ts';
import { checkReloadableFiles } from './preflight.ts';
import { newReceiptKey } from './receipt-key.ts';
import { findServers, type ServerFinder } from './server-finder.ts';
import type { Fronts, Prerequisite, State, UpstreamServices } from './state.ts';

export type Role = 'public' | 'private';
export type IdentitySources = Partial<Record<Role, IdentitySource>>;
type Followers = Pick<Fronts, 'stage' | 'update' | 'makeRoom'>;

const ROLES: Role[] = ['private', 'public'];
/** A failing dependency is asked again at least this often. */
const RECHECK_MS = 2000;
/** How often the GPUs are counted, since the host can plug one into a running VM. */
const RECOUNT_MS = 5000;
const MAX_NOTED_RESPONSES = 100_000;

/** What `/readyz` says while each is missing, and the log when it fails and when it passes again. */
const WORDS: Record<Prerequisite, Record<'missing' | 'failed' | 'passed', string>> = {
  dependencies: {
    missing: 'a required dependency is not verified',
    failed: 'a required dependency failed; refusing traffic',
    passed: 'the required dependencies are verified',
  },
  gpus: {
    missing: 'the GPUs are not verified',
    failed: 'the GPUs failed; refusing traffic',
    passed: 'the GPUs are verified',
  },
  'gpu-count': {
    missing: 'a GPU may be present that is not attested',
    failed: 'a GPU may be present that is not attested; refusing traffic',
    passed: 'every GPU that is present is attested',
  },
};

function generateHpkeKeys(): State['hpke'] {
  const { x = '', d = '' } = newKeyPair('x25519').privateKey.export({ format: 'jwk' });
  return { publicKey: Buffer.from(x, 'base64url'), privateKey: Buffer.from(d, 'base64url') };
}

export class Core {
  state: State;
  /** The config that is attested. It has the names of secrets, where `state.config` has their values. */
  written: Config;
  readonly attestor: Attestor;
  readonly probe: ProbeUpstream;
  readonly #secrets: Secrets | Lock;
  readonly #device: Device;
  readonly #gpus: Gpus | undefined;
  readonly #trust: TrustServices;
  readonly #log: Log;
  readonly #stopping = new AbortController();
  /** The failure that was last logged, so that it is logged once. */
  readonly #reported = new Map<Prerequisite, string | undefined>();
  #fronts: Followers | undefined;
  #servers: ServerFinder | undefined;
  /** Changes happen one at a time. */
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(written: Config, secrets: Secrets | Lock, state: State, attested: DocumentSources, log: Log) {
    this.state = state;
    this.written = written;
    this.#secrets = secrets;
    this.attestor = new Attestor(attested, written, log);
    this.#device = attested.device;
    this.#gpus = attested.gpus;
    this.#trust = attested.trust;
    this.#log = log;
    const makeRoom = (index: number): void => this.#fronts?.makeRoom(index);
    this.probe = createProbe(() => this.state.config, makeRoom, this.#stopping.signal, log);
  }

  /** Resolves once the identities that are at hand have been attested. */
  static async open(
    written: Config,
    secrets: Secrets | Lock,
    device: Device,
    gpus: Gpus | undefined,
    sources: IdentitySources,
    log: Log,
  ): Promise<Core> {
    const config = configInForce(written, secrets);
    const halted: Prerequisite[] = config.dependencies.required ? ['dependencies'] : [];
    const state: State = { config, reloads: 0, hpke: generateHpkeKeys(), halted };
    if (config.receipts && !isLock(secrets))
      Object.assign(state, { receiptKey: newReceiptKey(), configDigest: configDigest(written) });
    const provenance = await readProvenance(config);
    const trust = await openTrust(config, provenance, device.simulated, () => core.state, log);
    const [hpkeKey, locked] = [state.hpke.publicKey, isLock(secrets) ? lockStatement(written, secrets) : undefined];
    const describe = await describeMachine(config, device.platform, provenance, state, locked);
    const core: Core = new Core(written, secrets, state, { device, gpus, trust, describe, hpkeKey }, log);
    for (const role of ROLES) {
      const identity = sources[role]?.initial;
      if (identity) await core.#adopt(role, identity);
    }
    // Endorsements are checked at start-up, even while the first certificate is awaited.
    if (core.attestor.attestedAt === 0) await core.attestor.prepare({});
    return core;
  }

  /** Starts asking the upstreams which servers they are, and does not wait for them. */
  meetUpstreams(): UpstreamServices {
    this.#servers = findServers(() => this.state.config, this.#stopping.signal, this.#log);
    const holders = new LRUCache<string, number>({ maxSize: MAX_NOTED_RESPONSES, sizeCalculation: () => 1 });
    return {
      findServer: this.#servers.find,
      probe: this.probe,
      noteResponse: ([id, index]) => void holders.set(id, index),
      responseHolder: async (id) => holders.get(id) ?? null,
    };
  }

  /** Starts the background work, and sends each later state to the fronts. */
  run(sources: IdentitySources, fronts: Followers, countGpus: GpuCounter | undefined): void {
    const { signal } = this.#stopping;
    this.#fronts = fronts;
    for (const role of ROLES) sources[role]?.follow((identity) => this.#adopt(role, identity), signal);
    const { attestation, dependencies } = this.state.config;
    const gpus = this.#gpus;
    every(
      () => this.state.config.attestation['refresh-interval'],
      () => this.#refresh(),
      signal,
    );
    if (dependencies.required) this.#watchDependencies(dependencies['check-interval'], signal).catch(() => {});
    if (gpus)
      every(
        () => gpus.pauseMs(),
        () => this.#require('gpus', gpus.refresh()),
        signal,
      );
    if (countGpus) {
      const interval = Math.min(RECOUNT_MS, attestation['gpu-refresh-interval']);
      every(
        () => interval,
        () => this.#require('gpu-count', checkGpuCount(countGpus, gpus)),
        signal,
      );
    }
  }

  /** If anything is wrong with `wanted`, or it cannot be attested, this rejects and nothing has changed. */
  reload(wanted: Config): Promise<void> {
    return this.#inTurn(async () => {
      const { config: written, ignored } = applyReload(this.written, wanted);
      const hasSecrets = isLock(this.#secrets) || this.#secrets.size > 0;
      if (hasSecrets || secretNames(written).length > 0) requireSameConfig(this.written, written);
      const config = configInForce(written, this.#secrets);
      const known = findWarnings(this.written);
      await checkReloadableFiles(config);
      await this.attestor.prepare(tlsStatement(this.state.public?.identity), written);
      try {
        await this.#fronts?.stage(config);
        const changes = {
          config,
          reloads: this.state.reloads + 1,
          configDigest: this.state.receiptKey && configDigest(written),
        };
        await this.attestor.switchConfig(written, () => this.#publish(changes));
        this.written = written;
      } finally {
        await this.#fronts?.stage(null);
      }
      if (ignored.length > 0) this.#log.warn({ settings: ignored }, 'these changes take effect at the next start');
      for (const warning of findWarnings(written)) if (!known.includes(warning)) this.#log.warn({}, warning);
    });
  }

  /** Goes on serving for `drain-delay`. A change that is under way is not waited for. */
  async leave(): Promise<void> {
    const delayMs = this.state.config['drain-delay'];
    if (!delayMs) return;
    this.#inTurn(() => this.#publish({ leaving: true })).catch(() => {});
    await sleep(delayMs);
  }

  /** Tells the fronts which replicas to leave out. */
  leaveOut(down: number[]): Promise<void> {
    return this.#inTurn(() => this.#publish({ down })).catch(() => {});
  }

  problems(): string[] {
    const { config, public: shown, private: own, halted } = this.state;
    // The CA's challenge must get in, also to replace a certificate that has run out.
    const excused = config.domain.length > 0 && config.acme['ready-without-certificate'];
    const problems: [unknown, string][] = [
      [!shown && !config['behind-envoy'] && !excused, 'no certificate yet'],
      [
        [excused ? undefined : shown, own].some((held) => held && held.identity.notAfter < Date.now()),
        'a certificate has expired',
      ],
      [this.#device.failure(), 'the attestation device is failing'],
      [this.#servers?.isStuck(), 'the upstream has not said which server it is'],
    ];
    const missing = halted.map((name) => WORDS[name].missing);
    return [...problems.filter(([present]) => present).map(([, text]) => text), ...missing];
  }

  async close(): Promise<void> {
    this.#stopping.abort();
    await this.attestor.close();
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#turn.then(change);
    this.#turn = done.catch(() => {});
    return done;
  }

  async #publish(changes: Partial<State>): Promise<void> {
    const before = this.state;
    this.state = { ...before, ...changes };
    await this.#fronts?.update(this.state).catch((error: unknown) => {
      this.state = before;
      throw error;
    });
  }

  #adopt(role: Role, offered: Identity): Promise<void> {
    return this.#inTurn(async () => {
      const served = role === 'public' && !this.state.config['behind-envoy'] && !isLock(this.#secrets);
      const shown = served ? await withTinfoilDocument(offered, this.#device, this.state) : { identity: offered };
      await this.attestor.prepare(tlsStatement(shown.identity));
      const { fingerprint, origin, notAfter } = shown.identity;
      this.#log.info(
        { role, fingerprint, key_origin: origin, expires: new Date(notAfter).toISOString() },
        'certificate attested',
      );
      await this.#publish({ [role]: { ...shown, ticketKeys: randomBytes(48) } });
    });
  }

  /** Also proves, on a gate that nobody asks, that the device still works. */
  async #refresh(): Promise<void> {
    await this.attestor.refresh(tlsStatement(this.state.public?.identity)).catch((error) => {
      if (this.#stopping.signal.aborted) return;
      this.#log.error({ error: messageOf(error) }, 'cannot refresh the cached attestation');
    });
  }

  /** Halts the gate if `check` fails, and lifts that halt if it passes. Resolves to whether it passed. */
  async #require(name: Prerequisite, check: Promise<unknown>): Promise<boolean> {
    const failure = await check.then(() => undefined, messageOf);
    this.#stopping.signal.throwIfAborted();
    const [passed, wasHalted] = [failure === undefined, this.state.halted.includes(name)];
    if (!passed && failure !== this.#reported.get(name)) this.#log.error({ error: failure }, WORDS[name].failed);
    if (passed && wasHalted) this.#log.info({}, WORDS[name].passed);
    this.#reported.set(name, failure);
    if (passed !== wasHalted) return passed;
    await this.#inTurn(() => {
      const others = this.state.halted.filter((other) => other !== name);
      return this.#publish({ halted: passed ? others : [...others, name] });
    }).catch(() => {});
    return passed;
  }

  async #watchDependencies(interval: number, signal: AbortSignal): Promise<void> {
    const check = (): Promise<boolean> =>
      this.#require('dependencies', this.#trust.fetchDependencies(randomBytes(64), randomUUID(), undefined, signal));
    await check();
    every(
      () => (this.state.halted.includes('dependencies') ? Math.min(interval, RECHECK_MS) : interval),
      check,
      signal,
    );
  }
}
