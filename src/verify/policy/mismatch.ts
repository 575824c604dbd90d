/** Says why a pinned register differs. This only adds words to a refusal, and decides nothing. */

import { fromHex, toHex } from '../../util/bytes.ts';
import { isObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import { digest } from '../core/crypto.ts';
import type { Proven } from '../evidence.ts';
import { PLATFORMS } from '../platforms.ts';
import type { Platform, Policy } from '../types.ts';
import type { Rule } from './rules.ts';

interface Expected {
  name: string;
  digest: string;
}

const MAX_EVENTS = 256;

function isEvent(event: unknown): event is Expected {
  if (!isObject(event) || typeof event.name !== 'string') return false;
  return typeof event.digest === 'string' && /^[0-9a-f]{96}$/.test(event.digest);
}

/** The events in the policy's `metadata`, if they add up to a pin. Those that an edit left behind would mislead. */
async function expectedEvents({ metadata }: Policy, { field, values }: Rule): Promise<Expected[] | undefined> {
  const events = isObject(metadata?.events) ? metadata.events[field] : undefined;
  if (!Array.isArray(events) || events.length > MAX_EVENTS || !events.every(isEvent)) return undefined;
  let register = '00'.repeat(48);
  for (const event of events) register = toHex(await digest('SHA-384', fromHex(register + event.digest) as Uint8Array));
  return values.includes(register) ? events : undefined;
}

/** A log's own descriptions are not measured, so an event is named only as the policy names it. */
function firstDifference(expected: Expected[], logged: string[]): string {
  const index = expected.findIndex((event, at) => event.digest !== logged[at]);
  const event = expected[index];
  if (!event)
    return `event ${expected.length + 1} is the first to differ: expected no more, found ${logged[expected.length]}`;
  const found = logged[index] ?? 'no more events';
  return `event ${index + 1}, ${quoted(event.name)}, is the first to differ: expected ${event.digest}, found ${found}`;
}

/** What to add to the refusal of a rule. */
export async function explainRule(
  rule: Rule,
  platform: Platform,
  policy: Policy,
  events: Proven['events'],
): Promise<string> {
  const feeds = PLATFORMS[platform].feeds[rule.field];
  if (!feeds || rule.kind === 'deny_list') return '';
  const logged = events?.[rule.field];
  const expected = logged && (await expectedEvents(policy, rule));
  return `; it is fed by ${feeds}${expected ? `; ${firstDifference(expected, logged)}` : ''}`;
}
