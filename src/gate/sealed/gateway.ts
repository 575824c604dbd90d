/** The gateway of RFC 9458: it opens a sealed request, and gives the one inside to the pipeline. */
import { Readable } from 'node:stream';
import { type BHttpEvent, MetadataLimitExceededError } from 'bhttp-ts';
import { ChunkedOHTTPServer, isOHTTPError, KeyConfig, MediaType, OHTTPErrorCode } from 'ohttp-ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { joinWaiting } from '../../http/queued.ts';
import { Valve } from '../../http/valve.ts';
import { decodeMessage, openFrames, REQUEST_PREFIX_BYTES } from '../../sealed/chunks.ts';
import { DATE_PROBLEM, KEY_ID, KEY_PARAMETER, PROBLEM_JSON } from '../../sealed/protocol.ts';
import { createSuite } from '../../sealed/suite.ts';
import { Buckets, type Rate } from '../../util/buckets.ts';
import type { Novelty } from '../core/replays.ts';
import type { CoreServices, HpkeKeys } from '../core/state.ts';
import { refuseKey } from '../routes/other-replica.ts';
import { nodeAead } from './aead.ts';
import { type Head, SealedExchange } from './exchange.ts';
import { BadRequest, JoiningDecoder, type Progress, readContent, readHead, withinAllowance } from './request.ts';

/** The API key is inside the seal, so anyone can make the gate do a key exchange. This is each address's allowance. */
const UNADMITTED: Rate = { rate: 20, burst: 200 };
/** Stands in for a head that is not valid, so that its refusal can be sealed. */
const NO_HEAD: Head = { method: '', target: '', headers: {}, second: 0 };
const WRONG_KEY: string[] = [OHTTPErrorCode.UnknownKeyId, OHTTPErrorCode.DecryptionFailed];

interface Gateway {
  server: Promise<ChunkedOHTTPServer>;
  unadmitted: Buckets;
}

interface Surroundings {
  hpke: HpkeKeys;
  core: CoreServices;
  checksKeys: boolean;
  /** Gives the request inside to the pipeline. One that has been refused is only counted and logged. */
  serve(inner: Exchange, onAdmitted: () => void): void;
}

/** A request that is being read. `id` and `context` are set once its encapsulated key has come. */
interface Opening {
  events: AsyncGenerator<BHttpEvent>;
  progress: Progress;
  id: string;
  context?: Awaited<ReturnType<ChunkedOHTTPServer['createRequestContext']>>;
}

/** A core keeps one key for as long as it runs. */
const gateways = new WeakMap<CoreServices, Gateway>();

function gatewayFor(core: CoreServices, { publicKey, privateKey }: HpkeKeys): Gateway {
  const gateway = gateways.get(core) ?? {
    // `limits.body-size` bounds a request, and a reply has no limit.
    server: KeyConfig.import(createSuite(nodeAead), KEY_ID, publicKey, privateKey).then(
      (config) =>
        new ChunkedOHTTPServer([config], {
          maxMessageSize: Number.MAX_SAFE_INTEGER,
          responseCrypto: { aead: nodeAead },
        }),
    ),
    unadmitted: new Buckets(),
  };
  gateways.set(core, gateway);
  return gateway;
}

/** The libraries' messages are not passed on, since they could quote the request. */
function refuseMalformed(exchange: Exchange, error: unknown): undefined {
  let message = 'The sealed request is malformed, or has been cut or changed.';
  if (error instanceof BadRequest) message = error.message;
  else if (error instanceof MetadataLimitExceededError) message = 'The headers are over limits.header-size.';
  exchange.refuse('bad_request', { message });
}

/** On a fault the stream stops without an end, so that no reader takes what it has for the whole. */
function contentStream(inner: Exchange, pieces: AsyncGenerator<Uint8Array>): Readable {
  return new Readable({
    read() {
      pieces.next().then(
        ({ value }) => this.push(value ?? null),
        (error) => refuseMalformed(inner, error),
      );
    },
  });
}

/** Giving up on the copy leaves the connection open for the reply. The rest of the upload is then read and dropped. */
function copyOf(outer: Exchange, body: Readable): Readable {
  const valve = new Valve(body);
  const copy = joinWaiting(new Readable({ read: () => valve.open() }));
  body.on('end', () => copy.push(null));
  body.on('data', (chunk) => copy.destroyed || outer.outcome || valve.passed(copy.push(chunk)));
  return copy;
}

/** Starts to read a sealed body, which has `body-timeout` to bring its head. */
function startOpening(outer: Exchange, body: Readable, server: Gateway['server']): Opening {
  const { 'body-timeout': timeoutMs, 'header-size': maxMetadataSize } = outer.connection.limits;
  const source = copyOf(outer, body);
  outer.producer = { closed: () => source.destroy() };
  outer.receiveBy = performance.now() + timeoutMs;
  if (outer.headers.expect?.toLowerCase() === '100-continue') outer.sendContinue();

  const chunks = openFrames(source, REQUEST_PREFIX_BYTES, async (prefix) => {
    opening.id = Buffer.from(prefix).toString('base64');
    opening.context = await (await server).createRequestContext(prefix);
    return opening.context;
  });
  const progress: Progress = { spentBytes: 0, contentBytes: 0 };
  const decoder = new JoiningDecoder({ maxMetadataSize });
  const events = decodeMessage(withinAllowance(chunks, maxMetadataSize, progress), decoder);
  const opening: Opening = { events, progress, id: '' };
  return opening;
}

/** No chunk has opened, so the sender may hold no key that a reply could be sealed to. */
function refuseUnopened(outer: Exchange, hpke: HpkeKeys, error: unknown): undefined {
  if (!isOHTTPError(error) || !WRONG_KEY.includes(error.code)) return refuseMalformed(outer, error);
  outer.producer?.closed();
  refuseKey(outer, hpke);
}

/** Both refusals have `Vary: date`, by which a client knows that an earlier copy of its request may have run. */
function refuseReplay(inner: Exchange, novelty: Novelty): undefined {
  const title =
    novelty === 'repeated'
      ? 'This sealed request has already been received.'
      : "The sealed request's date is missing, or is not the gate's.";
  const headers = ['content-type', PROBLEM_JSON, 'date', new Date().toUTCString(), 'vary', 'date'];
  inner.reply(400, headers, JSON.stringify({ type: DATE_PROBLEM, title }), 'bad_request');
}

/** Answers a request for the gateway, or has the request inside it served. */
export async function openSealed(outer: Exchange, { hpke, core, checksKeys, serve }: Surroundings): Promise<void> {
  const { body, connection } = outer;
  if (!outer.awaitsReply) return;
  // A browser must ask before it sends this type to another origin, which is what enforces `cors.origins`.
  if (outer.method !== 'POST' || outer.headers['content-type'] !== MediaType.CHUNKED_REQUEST || !body) {
    return outer.refuse('bad_request', {
      message: `Expected a POST with a body of type ${MediaType.CHUNKED_REQUEST}.`,
    });
  }
  // Behind a load balancer this is common, so it costs no key exchange and none of the address's allowance.
  const meant = outer.query.get(KEY_PARAMETER);
  if (meant !== null && meant !== hpke.publicKey.toString('hex')) return refuseKey(outer, hpke);
  const { server, unadmitted } = gatewayFor(core, hpke);
  const retryAfterMs = unadmitted.take(connection.addressGroup, UNADMITTED);
  if (retryAfterMs > 0) return outer.refuse('rate_limit_exceeded', { retryAfterMs });

  const opening = startOpening(outer, body, server);
  let head: Head | undefined;
  let error: unknown;
  try {
    head = readHead((await opening.events.next()).value);
  } catch (thrown) {
    error = thrown;
  }
  const { context, events, progress, id } = opening;
  if (!outer.awaitsReply) return;
  if (!context || progress.spentBytes === 0) return refuseUnopened(outer, hpke, error);

  const sealer = await context.createResponseContext();
  const seen = head && (await core.novelty({ id, second: head.second }));
  if (!outer.awaitsReply) return;
  const inner = new SealedExchange(outer, head ?? NO_HEAD, sealer);
  if (!head || !seen) refuseMalformed(inner, error);
  else if (seen !== 'new') refuseReplay(inner, seen);
  else inner.content = contentStream(inner, readContent(events, head, progress));
  serve(inner, () => {
    if (inner.callerId !== undefined || !checksKeys) unadmitted.refund(connection.addressGroup, UNADMITTED);
  });
}
