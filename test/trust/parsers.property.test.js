import packet from 'dns-packet';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { parseAnchor } from '../../src/trust/dnssec/records.ts';
import { ask, decodeReply, parseServer } from '../../src/trust/dnssec/transport.ts';
import { validatedAddresses } from '../../src/trust/dnssec/validate.ts';
import { matchEndorsement, parseEndorsement, writeEndorsement } from '../../src/trust/endorsements/document.ts';
import { cacheLifetime } from '../../src/trust/endorsements/fetch.ts';
import { parseUrls } from '../../src/trust/endorsements/hosts.ts';
import { parsePath } from '../../src/trust/path.ts';
import { KNOT, startKnot } from '../support/knot.js';
import { describeWith } from '../support/needs.js';
import { seeded } from '../support/property.js';

const digest = fc.uint8Array({ minLength: 48, maxLength: 48 }).map((bytes) => Buffer.from(bytes).toString('hex'));
const edits = fc.array(fc.tuple(fc.nat(), fc.integer({ min: 1, max: 255 })), { minLength: 1, maxLength: 3 });

function corrupt(bytes, changes) {
  const copy = Buffer.from(bytes);
  for (const [at, mask] of changes) copy[at % copy.length] ^= mask;
  return copy;
}

/** The value of `parse`, or `undefined` if it throws the named error. Any other error fails the test. */
function orRefusal(name, parse) {
  try {
    return parse();
  } catch (error) {
    expect(error.name).toBe(name);
  }
}

it('reads any document as one that pins something, or refuses it', () => {
  const register = fc.constantFrom(
    'PCR0',
    '0',
    '24',
    '25',
    'MRTD',
    'RTMR1',
    'Measurements',
    '__proto__',
    'constructor',
  );
  const section = fc.oneof(digest, fc.jsonValue(), fc.dictionary(register, fc.oneof(digest, fc.jsonValue())));
  const document = fc.dictionary(fc.constantFrom('nitronsm', 'nitrotpm', 'sevsnp', 'tdx', 'tpm', 'x'), section, {
    maxKeys: 2,
  });
  const json = fc.oneof(document, fc.jsonValue()).map((value) => Buffer.from(JSON.stringify(value)));
  const property = fc.property(fc.oneof(json, fc.uint8Array()), (bytes) => {
    const golden = orRefusal('VerificationError', () => parseEndorsement(bytes));
    for (const registers of golden ? [golden, ...Object.values(golden)] : []) expect(registers).not.toEqual({});
  });
  fc.assert(property, seeded(500));
});

it('writes documents that accept their own evidence, and no other', () => {
  const registers = fc.array(digest, { minLength: 4, maxLength: 4 });
  const shown = ([launch_digest, ...rtmrs]) => ({ measured: [{ kind: 'tdx', launch_digest, rtmrs }] });
  const property = fc.property(registers, fc.nat(3), digest, (values, index, other) => {
    fc.pre(values[index] !== other);
    const golden = parseEndorsement(Buffer.from(writeEndorsement(shown(values))));
    expect(matchEndorsement(golden, shown(values))).toEqual(['tdx']);
    expect(() => matchEndorsement(golden, shown(values.with(index, other)))).toThrow(/is endorsed/);
  });
  fc.assert(property, seeded());
});

it('reads any header, URL list or anchor within bounds, or refuses it', () => {
  const word = fc.oneof(fc.string(), fc.nat().map(String), fc.constantFrom('max-age=', ',', ' DS ', '9'.repeat(400)));
  const text = fc.array(word).map((words) => words.join(''));
  const property = fc.property(text, text, fc.array(fc.oneof(text, fc.webUrl())), (value, age, list) => {
    expect(cacheLifetime({ 'cache-control': value, age }, 1000)).toSatisfy((ttl) => ttl >= 0 && ttl <= 864e5);
    expect(orRefusal('AttestationPathError', () => parsePath(value))?.join() ?? '').toMatch(/^[\w.:,-]*$/);
    for (const url of orRefusal('VerificationError', () => parseUrls(list)) ?? []) expect(url.protocol).toBe('https:');
    orRefusal('UsageError', () => [parseAnchor(value), parseServer(value)]);
  });
  fc.assert(property, seeded());
});

it('takes no stray bytes for a DNS reply', () => {
  const query = { id: 7, questions: [{ name: 'host.test', type: 'A' }] };
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 512 }), (bytes) => decodeReply(Buffer.from(bytes), query) === undefined),
    seeded(),
  );
});

describeWith(KNOT, 'corrupted replies from a signed tree', () => {
  let knot;
  beforeAll(async () => {
    const records = ['www CNAME a.wild', '*.wild A 127.0.0.1'];
    knot = await startKnot([
      { name: 'test.', records, nsec3: true },
      { name: '.', algorithm: 'rsasha256' },
    ]);
  });
  afterAll(() => knot?.stop());

  it('yield the signed address or a refusal', async () => {
    const replies = new Map();
    const outcomes = new Set();
    const targets = fc.constantFrom('www.test A', 'a.wild.test A', 'test DS', 'test DNSKEY', '. DNSKEY');
    const property = fc.asyncProperty(targets, edits, async (target, changes) => {
      async function corrupting(name, type) {
        const key = `${name} ${type}`;
        if (!replies.has(key))
          replies.set(key, await ask([parseServer(knot.address)], name, type, Date.now() + 20_000));
        const query = { id: 7, questions: [{ name, type }] };
        const bytes = packet.encode({ ...query, type: 'response', ...replies.get(key) });
        return decodeReply(key === target ? corrupt(bytes, changes) : bytes, query) ?? { answers: [], authorities: [] };
      }
      const lookUp = validatedAddresses('www.test', knot.anchors.map(parseAnchor), corrupting);
      outcomes.add(await lookUp.then(String, (error) => error.name));
    });
    await fc.assert(property, seeded(500));
    expect([...outcomes].sort()).toEqual(['127.0.0.1', 'VerificationError']);
  });
});
