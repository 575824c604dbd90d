/** Answers requests for documents, and keeps callers from wearing out the device. */

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { leafHash } from '../../../attest/batch.ts';
import { createQueue, type Queue, type QueueOptions } from '../../../attest/queue.ts';
import { type Device, DeviceBusyError } from '../../../attest/types.ts';
import { configDigest } from '../../../config/digest.ts';
import type { Config } from '../../../config/schema.ts';
import { freshDocument } from '../../../tinfoil/gate/fresh.ts';
import { Buckets, rateOf } from '../../../util/buckets.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Log } from '../../../util/log.ts';
import type { DocumentReply, DocumentRequest, TlsStatement } from '../state.ts';
import { Batcher } from './batcher.ts';
import { type DocumentSources, finish, makeDocument, type Subject } from './documents.ts';
import { refusalFor } from './trust.ts';

/** For `/api/v1/attestation` and Tinfoil's v3, where each request costs a report. */
const MAX_SINGLE_WAITING = 128;
const SINGLE_TIMEOUT_MS = 30_000;

interface Cached {
  document: Buffer;
  madeAt: number;
}

export class Attestor {
  readonly #sources: DocumentSources;
  readonly #settings: Config['attestation'];
  readonly #log: Log;
  readonly #addresses = new Buckets();
  readonly #batcher: Batcher;
  /**
   * Each lets one single-report request at a time into the device's queue, so that a flood of them cannot hold up a
   * batch. They are apart because anyone may fill Tinfoil's, and the services that depend on this one use the other.
   */
  readonly #lines: Record<'single' | 'tinfoil', Queue>;
  readonly #cached = new LRUCache<string, Cached>({ max: 64 });
  readonly #making = new Map<string, Promise<Cached>>();
  #configDigest: string;
  /** Settles when the latest reload has reached every front. */
  #switched: Promise<void> = Promise.resolve();
  #stalled = 0;
  /** When the device last made a document, in Unix milliseconds. */
  attestedAt = 0;

  constructor(sources: DocumentSources, config: Config, log: Log) {
    this.#sources = sources;
    this.#settings = config.attestation;
    this.#configDigest = configDigest(config);
    this.#log = log;
    this.#batcher = new Batcher(async (tls, root) => {
      const document = await this.#make({ tls, challenge: { batch_root: root } });
      return { document, closing: finish(sources.device) };
    }, config.attestation['max-waiting']);
    const line: QueueOptions = {
      reportsPerSecond: Number.POSITIVE_INFINITY,
      timeoutMs: config.attestation.timeout ?? SINGLE_TIMEOUT_MS,
      maxQueue: Math.min(MAX_SINGLE_WAITING, config.attestation['max-waiting']),
    };
    this.#lines = { single: createQueue(line), tinfoil: createQueue(line) };
  }

  get waiting(): number {
    return this.#batcher.waiting + this.#stalled;
  }

  /** Attests a certificate or a config before it is put in service. A dependency that is down does not stop that. */
  async prepare(tls: TlsStatement, config?: Config): Promise<void> {
    const digest = config ? configDigest(config) : this.#configDigest;
    const document = await this.#make({ tls, configDigest: digest }, { withoutDependencies: true });
    if (this.#sources.trust.dependencyCount > 0) return;
    this.#cached.set(this.#keyOf(tls, digest), { document, madeAt: Date.now() });
  }

  /** No document is handed out while `apply` runs, since the fronts may differ then. If it fails, the old digest stays. */
  async switchConfig(config: Config, apply: () => Promise<void>): Promise<void> {
    const applying = apply().then(() => {
      this.#configDigest = configDigest(config);
    });
    this.#switched = applying.catch(() => {});
    await applying;
  }

  /** Never rejects: the cause of a failure goes to the log, and the caller gets a refusal that names no internals. */
  async answer(request: DocumentRequest, signal: AbortSignal): Promise<DocumentReply> {
    const { gpus } = this.#sources;
    for (let asked = request; ; asked = { ...request, address: undefined } as DocumentRequest) {
      const switched = this.#switched;
      await switched;
      // Their last evidence would still pass, even if they have been revoked since.
      if (gpus?.failing()) return { refusal: 'unavailable' };
      const bound = gpus?.current();
      const reply = await this.#answerOnce(asked, signal);
      if ('refusal' in reply) return reply;
      // A reload or a collection has overtaken this document, which names what is no longer serving.
      if (switched !== this.#switched || bound !== gpus?.current()) continue;
      if (request.kind === 'tinfoil') return reply;
      return bound && bound.statement.digest !== request.heldGpus ? { ...reply, gpus: bound.closing } : reply;
    }
  }

  async #answerOnce(request: DocumentRequest, signal: AbortSignal): Promise<DocumentReply> {
    try {
      if (request.kind === 'cached')
        return { parts: [await this.#fromCache(request.tls), finish(this.#sources.device)] };
      const retryAfterMs = await this.#charge(request, signal);
      if (retryAfterMs > 0) return { refusal: 'rate_limit_exceeded', retryAfterMs };
      if (request.kind === 'single') return await this.#single(request, signal);
      if (request.kind === 'tinfoil') return await this.#tinfoil(request, signal);
      const { document, proof, closing } = await this.#batcher.join(
        request.tls,
        leafHash(request.nonce, request.exporter),
        signal,
      );
      return { parts: [document, Buffer.from(`,"batch":${JSON.stringify(proof)}`), closing] };
    } catch (error) {
      if (error instanceof DeviceBusyError || signal.aborted) return { refusal: 'unavailable' };
      const refusal = refusalFor(error);
      this.#log[refusal ? 'warn' : 'error'](
        { request_id: request.requestId, error: messageOf(error) },
        'cannot attest',
      );
      return refusal ?? { refusal: this.#sources.device.failure() ? 'unavailable' : 'internal_error' };
    }
  }

  /** Resolves to 0, or to how long the caller must stay away. attestation-server's callers expect to be stalled first. */
  async #charge({ kind, address }: { kind: string; address?: string }, signal: AbortSignal): Promise<number> {
    if (address === undefined) return 0;
    const {
      'rate-limit': rate,
      'rate-burst': burst,
      'stall-timeout': stallMs,
      'max-waiting': maxWaiting,
    } = this.#settings;
    const limit = rateOf(rate, burst);
    const patience = kind === 'single' && this.#stalled < maxWaiting ? stallMs : 0;
    const wait = this.#addresses.take(address, limit, patience);
    if (wait === 0 || patience === 0) return wait;
    this.#stalled++;
    try {
      await sleep(Math.min(wait, patience), undefined, { signal });
    } catch (error) {
      if (wait <= patience) this.#addresses.refund(address, limit);
      throw error;
    } finally {
      this.#stalled--;
    }
    return Math.max(0, wait - patience);
  }

  async #single(
    { tls, requestId, nonce, visited }: DocumentRequest & { kind: 'single' },
    signal: AbortSignal,
  ): Promise<DocumentReply> {
    const { device, trust } = this.#sources;
    const document = await this.#make(
      { tls, requestId, challenge: { nonce }, path: trust.extendPath(visited) },
      { signal, attest: this.#inLine('single', signal) },
    );
    return { parts: [document, finish(device)] };
  }

  async #tinfoil({ tls, nonce }: DocumentRequest & { kind: 'tinfoil' }, signal: AbortSignal): Promise<DocumentReply> {
    const { device, gpus, hpkeKey } = this.#sources;
    // v3 names the key alone, so without a mark a relay could shed the certificate by which clients know a gate.
    // Under v2, Tinfoil's clients get only the items that they know, unless the key could be in a relay's hands.
    const marked = this.#settings['tinfoil-format'] === 'v1' || tls.key_stored === true;
    const queued = { attest: this.#inLine('tinfoil', signal), collateral: device.collateral };
    return { parts: [await freshDocument(queued, { nonce, tls, hpkeKey, marked, gpus: gpus?.current() })] };
  }

  #inLine(line: 'single' | 'tinfoil', signal: AbortSignal): Device['attest'] {
    return (digest) => this.#lines[line].run(() => this.#sources.device.attest(digest, signal), signal);
  }

  #keyOf(tls: TlsStatement, digest = this.#configDigest): string {
    const { trust, gpus } = this.#sources;
    return JSON.stringify([tls, digest, trust.privateIdentity()?.fingerprint, gpus?.current().statement.digest]);
  }

  /** While the device is failing the old document is served: it is still true, and it states its age. */
  async #fromCache(tls: TlsStatement): Promise<Buffer> {
    const cached = this.#cached.get(this.#keyOf(tls));
    if (!cached) return (await this.refresh(tls)).document;
    if (Date.now() - cached.madeAt < this.#settings['refresh-interval'] || this.#sources.device.failure())
      return cached.document;
    return (await this.refresh(tls)).document;
  }

  /** Replaces the cached document. Calls made meanwhile share the work. */
  refresh(tls: TlsStatement): Promise<Cached> {
    const key = this.#keyOf(tls);
    const making =
      this.#making.get(key) ??
      this.#make({ tls })
        .then((document) => {
          const cached = { document, madeAt: Date.now() };
          this.#cached.set(key, cached);
          return cached;
        })
        .finally(() => this.#making.delete(key));
    this.#making.set(key, making);
    return making;
  }

  async #make(
    subject: Partial<Subject> & { tls: TlsStatement },
    options?: Parameters<typeof makeDocument>[2],
  ): Promise<Buffer> {
    const document = await makeDocument(
      this.#sources,
      { requestId: randomUUID(), configDigest: this.#configDigest, ...subject },
      options,
    );
    this.attestedAt = Date.now();
    return document;
  }

  async close(): Promise<void> {
    await Promise.all(Object.values(this.#lines).map((line) => line.close()));
  }
}
