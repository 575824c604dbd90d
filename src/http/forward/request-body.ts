/** A request's body as it arrives: counted, timed, and decrypted if it is encrypted. */

import { Readable } from 'node:stream';
import type { Exchange } from '../accept/exchange.ts';
import { isUpgrade } from '../accept/http1.ts';
import { joinWaiting } from '../queued.ts';
import { Valve } from '../valve.ts';
import type { Body, BodyOpener, Opened } from './body.ts';

const MAX_GATHERED_BYTES = 2 ** 19;
const MAX_GATHERED_PIECES = 64;

function refuseLargeBody(exchange: Exchange, maxBytes: number): undefined {
  exchange.refuse('body_too_large', { message: `The request body is over the limit of ${maxBytes} bytes.` });
}

/** Returns whether the request has been refused. */
export function refuseFraming(exchange: Exchange, maxBytes: number): boolean {
  const { 'content-length': length, 'transfer-encoding': encoding } = exchange.headers;
  if (length !== undefined && Number(length) > maxBytes) refuseLargeBody(exchange, maxBytes);
  else if (encoding !== undefined && encoding.toLowerCase() !== 'chunked') {
    exchange.refuse('bad_request', { message: 'The only transfer encoding is chunked.' });
  } else if (isUpgrade(exchange) && (exchange.method !== 'GET' || exchange.body)) {
    exchange.refuse('bad_request', { message: 'A WebSocket is opened by a GET without a body.' });
  } else return false;
  return true;
}

export function receiveBody(
  exchange: Exchange,
  maxBytes: number,
  opener: BodyOpener | undefined,
  ready: (opened: Opened) => void,
): void {
  function open(body: Body): void {
    if (!opener) ready({ body, length: exchange.headers['content-length'] });
    else {
      opener(body)
        .then((opened) => opened && ready(opened))
        .catch(() => exchange.refuse('internal_error'));
    }
  }
  const source = exchange.body;
  if (source) readBody(exchange, source, maxBytes, open);
  else open(null);
}

/**
 * Calls `ready` at the body's first bytes, so that a client who sends none ties up no upstream connection.
 * The upstream gets a stream of its own, so that giving up on the upload leaves the reply unharmed.
 *
 * The client has `body-timeout` in hand. Waiting for it spends that, and each byte earns a millisecond back:
 * a long upload at a kilobyte a second or more is never cut, and a trickle soon is.
 */
function readBody(exchange: Exchange, source: Readable, maxBytes: number, ready: (body: Body) => void): void {
  const declared = Number(exchange.headers['content-length'] ?? -1);
  const fullBudget = exchange.connection.limits['body-timeout'];
  let budget = fullBudget;
  let received = 0;
  let stream: Readable | undefined;
  let valve: Valve | undefined;
  /** What has come in this turn of the event loop. TLS hands over 16 KiB at a time, however much was read. */
  let pieces: Buffer[] = [];
  let turnEnd: NodeJS.Immediate | undefined;

  function wait(): void {
    exchange.receiveBy ||= performance.now() + budget;
    if (valve) valve.open();
    else source.resume();
  }

  function stop(): undefined {
    exchange.receiveBy = 0;
    valve = undefined;
    clearImmediate(turnEnd);
    source.off('data', onData).off('end', onEnd).resume();
  }

  function push(to: Readable, chunk: Buffer): void {
    const now = performance.now();
    if (exchange.receiveBy !== 0) budget = exchange.receiveBy - now;
    budget = Math.min(fullBudget, budget + chunk.length);
    exchange.receiveBy = now + budget;
    const hasRoom = to.push(chunk);
    if (!hasRoom) exchange.receiveBy = 0;
    valve?.passed(hasRoom);
  }

  function startStream(): undefined {
    if (!exchange.awaitsReply) return stop();
    clearImmediate(turnEnd);
    valve = new Valve(source);
    stream = new Readable({ read: wait, destroy: (error, done) => [stop(), done(error)] }).on('error', () => {});
    joinWaiting(stream);
    push(stream, pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces));
    pieces = [];
    ready(stream);
  }

  function onData(chunk: Buffer): void {
    received += chunk.length;
    if (exchange.outcome || received > maxBytes) {
      stop();
      refuseLargeBody(exchange, maxBytes);
    } else if (stream) push(stream, chunk);
    else {
      pieces.push(chunk);
      if (received === declared) {
        stop();
        ready(pieces.splice(0));
      } else if (declared < 0 || declared > MAX_GATHERED_BYTES || pieces.length > MAX_GATHERED_PIECES) startStream();
      else turnEnd ??= setImmediate(startStream);
    }
  }

  function onEnd(): void {
    stop();
    // A cancelled HTTP/2 stream ends too, and half a prompt must not pass for a whole one.
    if (exchange.cancelled) stream?.destroy();
    else if (stream) stream.push(null);
    else if (pieces.length > 0) exchange.break();
    else if (!exchange.outcome) ready(null);
  }

  source.on('data', onData).on('end', onEnd);
  if (exchange.headers.expect?.toLowerCase() === '100-continue') exchange.sendContinue();
  wait();
}
