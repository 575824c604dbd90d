import { isIP } from 'node:net';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { clientHash } from '../../src/gate/routes/envoy.ts';
import { readProxyHeader } from '../../src/http/accept/proxy-protocol.ts';
import { Padding } from '../../src/http/forward/padding.ts';
import { writeRequest } from '../../src/http/forward/request.ts';
import { seeded } from '../support/property.js';

const HEADERS = [
  Buffer.from('PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n'),
  Buffer.from('PROXY TCP6 2001:db8::7 ::1 5000 443\r\n'),
  Buffer.from('0d0a0d0a000d0a515549540a2111000cc0000209c000020113880000', 'hex'),
];

it('reads a PROXY header only once it is whole, and takes nothing after it', () => {
  const property = fc.property(fc.constantFrom(...HEADERS), fc.uint8Array(), fc.nat(), (header, rest, cut) => {
    expect(readProxyHeader(header.subarray(0, 1 + (cut % (header.length - 1))))).toBeUndefined();
    expect(readProxyHeader(Buffer.concat([header, rest])).length).toBe(header.length);
  });
  fc.assert(property, seeded());
});

it('makes of a damaged PROXY header an address or a refusal, within its limit', () => {
  const property = fc.property(
    fc.constantFrom(...HEADERS),
    fc.array(fc.tuple(fc.nat(45), fc.nat(255)), { maxLength: 3 }),
    (header, edits) => {
      const bytes = Buffer.concat([header, Buffer.alloc(4096)]);
      for (const [at, byte] of edits) bytes[at] = byte;
      try {
        const { value = '127.0.0.1', length } = readProxyHeader(bytes);
        expect(isIP(value) > 0 && length <= 4096).toBe(true);
      } catch (error) {
        expect(error).toBeInstanceOf(SyntaxError);
      }
    },
  );
  fc.assert(property, seeded(3000));
});

it("takes a client's hash from Envoy's own field, whatever its subject holds", () => {
  const [real, forged] = ['ab'.repeat(32), 'cd'.repeat(32)];
  const property = fc.property(fc.array(fc.constantFrom('"', ',', ';', 'a', `Hash=${forged}`)), (parts) => {
    const entry = `Subject="${parts.join('').replaceAll('"', '\\"')}";Hash=${real}`;
    expect([clientHash(entry), clientHash(`${entry},${entry}`)]).toEqual([real, undefined]);
  });
  fc.assert(property, seeded());
});

it('pads a stream only at the start of a line and never at its end, wherever it is cut', () => {
  const unit = fc.constantFrom('data: x', '{}', '\n', '\r\n', '\r', 'é', 'x'.repeat(40_000));
  const stream = fc
    .tuple(fc.constantFrom('', '\ufeff'), fc.string({ unit }))
    .map((parts) => Buffer.from(parts.join('')));
  const PADDING = { sse: /(?<=^\ufeff?|[\r\n]): *\n(?=.|[\r\n])/g, ndjson: /(?<=^\ufeff?|[\r\n]) +(?=.|[\r\n])/g };
  const property = fc.property(
    fc.constantFrom('sse', 'ndjson'),
    stream,
    fc.array(fc.nat()),
    (format, bytes, places) => {
      const padding = new Padding(format);
      const cuts = [0, ...places.map((place) => place % (bytes.length + 1)).sort((a, b) => a - b)];
      const sent = cuts.map((from, at) =>
        padding.pad(bytes.toString('latin1', from, cuts[at + 1]), at === cuts.length - 1),
      );
      expect(String(Buffer.from(sent.join(''), 'latin1')).replace(PADDING[format], '') === String(bytes)).toBe(true);
    },
  );
  fc.assert(property, seeded());
});

it("changes the size of a stream's events once at most, wherever their lengths lie", () => {
  const property = fc.property(fc.nat(20_000), fc.array(fc.nat(100), { minLength: 20 }), (base, tokens) => {
    const padding = new Padding('sse');
    const sizes = tokens.map((token) => padding.pad(`data: ${'x'.repeat(base + token)}\n\n`, false).length);
    expect(sizes.filter((size, at) => at > 0 && size !== sizes[at - 1]).length).toBeLessThan(2);
  });
  fc.assert(property, seeded(1000));
});

it('writes a request of exactly the lines it was given, or none', () => {
  const text = fc.string({
    unit: fc.oneof(
      { weight: 30, arbitrary: fc.constant('a') },
      fc.constantFrom('\r', '\n', '\0', ' ', ':', 'é', '\u010a'),
    ),
    minLength: 1,
  });
  const property = fc.property(text, text, text, text, (method, target, name, value) => {
    const request = writeRequest(method, `/${target}`, [name, value], null);
    fc.pre(request !== undefined);
    const lines = Buffer.from(request.head, 'latin1')
      .toString('latin1')
      .split(/\r\n|[\r\n\0]/);
    expect([lines[0].split(' '), lines[1].split(':')[0], lines.slice(2)]).toEqual([
      [method, `/${target}`, 'HTTP/1.1'],
      name,
      ['connection: keep-alive', '', ''],
    ]);
  });
  fc.assert(property, seeded(1000));
});
