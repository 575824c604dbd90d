/** The upstream's replies, held against Node's own client, which reads them through another build of llhttp. */
import { request } from 'node:http';
import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ReplyParser } from '../../src/http/forward/parser.ts';
import { seeded } from '../support/property.js';

const latin1 = (text) => Buffer.from(text, 'latin1');

function open() {
  const seen = { body: '', whole: false };
  const parser = new ReplyParser({
    begin() {},
    head: (status, headers) => !Object.assign(seen, { status, headers }),
    data: (chunk) => Object.assign(seen, { body: seen.body + chunk.toString('latin1') }),
    end: () => Object.assign(seen, { whole: true }),
  });
  return { parser, seen };
}

/** The reply if it is whole, or else the error's code. */
function ours(bytes, step = 2 ** 16) {
  const { parser, seen } = open();
  let error;
  for (let at = 0; at < bytes.length && !error; at += step) error = parser.execute(bytes.subarray(at, at + step));
  if (!error) parser.finish();
  parser.close();
  return error ?? (seen.whole ? seen : 'cut short');
}

function nodes(bytes) {
  const socket = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  return new Promise((resolve) => {
    const read = (reply) =>
      reply.toArray().then(
        (chunks) => {
          const body = Buffer.concat(chunks).toString('latin1');
          resolve({ status: reply.statusCode, headers: reply.rawHeaders, body, whole: true });
        },
        () => resolve('refused'),
      );
    request({ createConnection: () => socket }, read)
      .on('error', () => resolve('refused'))
      .on('finish', () => [socket.push(bytes), socket.push(null)])
      .end();
  });
}

const text = (...units) => fc.string({ unit: fc.constantFrom(...units) });
const fields = fc
  .array(fc.tuple(text('a', 'B', '-'), text('v', ' ', '\t', ':', '\xc3', '\xa0')), { maxLength: 40 })
  .map((pairs) => pairs.map(([name, value]) => `x${name}:${value}\r\n`).join(''));
const pieces = fc.array(text('data', '\r\n', '0\r\n\r\n', '\r', '\0', '\xff').filter(Boolean));
const replies = fc
  .tuple(fc.constantFrom('200 OK', '404 ', '500'), fields, pieces, fields, fc.nat(2), fc.constantFrom('', ';a=b'))
  .map(([status, headers, body, trailers, framing, extension]) => {
    const chunks = body.map((piece) => `${piece.length.toString(16)}${extension}\r\n${piece}\r\n`).join('');
    const rest = [
      `\r\n${body.join('')}`,
      `Content-Length: ${body.join('').length}\r\n\r\n${body.join('')}`,
      `Transfer-Encoding: chunked\r\n\r\n${chunks}0\r\n${trailers}\r\n`,
    ][framing];
    return latin1(`HTTP/1.1 ${status}\r\n${headers}${rest}`);
  });
const steps = fc.integer({ min: 1, max: 200 });

it('reads a reply as Node does, however reads divide it', () =>
  fc.assert(
    fc.asyncProperty(replies, steps, async (bytes, step) => {
      const read = ours(bytes, step);
      expect(read).toMatchObject({ whole: true });
      expect(read).toEqual(await nodes(bytes));
    }),
    seeded(500),
  ));

it('reads each header whole, wherever it lies in a long head, and none from the read before', async () => {
  for (let size = 0; size < 600; size++) {
    const bytes = latin1(`HTTP/1.1 200 OK\r\nA: ${'\xe9'.repeat(size)}\r\nEmpty:\r\nSize: ${size}\r\n\r\nbody`);
    const expected = await nodes(bytes);
    expect([ours(bytes), ours(bytes, 300)]).toEqual([expected, expected]);
  }
});

it('takes a damaged reply only if Node takes it, and reads it alike', () =>
  fc.assert(
    fc.asyncProperty(
      replies,
      steps,
      fc.nat(),
      fc.constantFrom(...latin1('\r\n\0 \t:;+-f\x7f')),
      async (sound, step, at, byte) => {
        const bytes = Buffer.from(sound).fill(byte, at % sound.length, (at % sound.length) + 1);
        const read = ours(bytes, step);
        if (read.whole) expect(read).toEqual(await nodes(bytes));
        else expect(ours(bytes).whole).toBeUndefined();
      },
    ),
    seeded(2000),
  ));

it.each([
  ['two lengths', 'Content-Length: 1\r\nContent-Length: 1\r\n\r\na'],
  ['a length and chunks', 'Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n'],
  ['a tab after a coding', 'Transfer-Encoding: chunked\t\r\n\r\n0\r\n\r\n'],
  ['a bare line feed', 'A: b\nContent-Length: 0\r\n\r\n'],
  ['a folded header', 'A: b\r\n c\r\nContent-Length: 0\r\n\r\n'],
  ['a space before a colon', 'Content-Length : 0\r\n\r\n'],
  ['a chunk that outruns its size', 'Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n'],
])('refuses %s', (_, rest) => {
  expect(ours(latin1(`HTTP/1.1 200 OK\r\n${rest}`))).toMatch(/^HPE_/);
});

it.each(['', '\r\n', 'HTTP/1.1 100 Continue\r\n\r\n'])(
  'takes CR CR in a body, but not for a line end after %j',
  (before) => {
    const reply = (end) => latin1(`${before}HTTP/1.1 200 OK${end}Content-Length: 2\r\n\r\n\r\r`);
    for (let step = 1; step <= reply('\r\n').length; step++) {
      expect([ours(reply('\r\n'), step).body, ours(reply('\r\r'), step)]).toEqual(['\r\r', 'HPE_LF_EXPECTED']);
    }
  },
);

it.each([
  ['a head', (field) => `${field}Content-Length: 0\r\n\r\n`],
  ['trailers', (field) => `Transfer-Encoding: chunked\r\n\r\n0\r\n${field}\r\n`],
])('takes %s of up to 64 KiB', (_, around) => {
  const sized = (size) => ours(latin1(`HTTP/1.1 200 OK\r\n${around(`a: ${'b'.repeat(size)}\r\n`)}`));
  expect([sized(65_000).whole, sized(2 ** 16)]).toEqual([true, 'HPE_HEADER_OVERFLOW']);
});

it.each([
  [
    'a chunk extension',
    (n) => `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;${'a'.repeat(n)}\r\nb\r\n0\r\n\r\n`,
  ],
  ['interim replies', (n) => `${'HTTP/1.1 102 Wait\r\n\r\n'.repeat(n / 21)}HTTP/1.1 200 OK\r\n\r\nb`],
])('takes 256 KiB of %s', (_, reply) => {
  const sized = (size) => ours(latin1(reply(size)), 1000);
  expect([sized(260_000).body, sized(265_000)]).toEqual(['b', 'TOO_MUCH_FRAMING']);
});

it('reads no further once a listener has thrown', () => {
  const { parser, seen } = open();
  parser.execute(latin1('HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n'));
  Object.freeze(seen);
  expect(() => parser.execute(latin1('a'))).toThrow(TypeError);
  expect(parser.execute(latin1('b'))).toBe('PARSER_CLOSED');
});

it('keeps the replies of twenty thousand connections apart', () => {
  const readers = [];
  for (let n = 0; n < 20_000; n++) {
    readers.push(open());
    readers[n].parser.execute(latin1(`HTTP/1.1 200 OK\r\nContent-Length: ${`${n}`.length}\r\nN: ${n}`));
  }
  for (const [n, { parser }] of readers.entries()) [parser.execute(latin1(`\r\n\r\n${n}`)), parser.close()];
  const wrong = readers.filter(({ seen }, n) => !seen.whole || seen.body !== `${n}` || seen.headers[3] !== `${n}`);
  expect(wrong).toEqual([]);
});
