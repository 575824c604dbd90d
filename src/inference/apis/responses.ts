/** OpenAI's Responses API. */
import type { Work } from '../../util/turns.ts';
import { BadBody } from '../request/fields.ts';
import type { JsonFields } from '../request/json.ts';
import { SAMPLING, TOOLS, words } from './members.ts';
import type { Api } from './types.ts';
import { lastUsage } from './usage.ts';

/** An item that is only an id is a reference too, since the `type` of one is optional. */
function isReference(item: JsonFields): boolean {
  const type = item.opening('type', 16);
  return type === 'item_reference' || (type === undefined && item.has('id') && !item.has('role'));
}

function* storedPart(body: JsonFields): Work<string | undefined> {
  const member = ['previous_response_id', 'conversation'].find((name) => body.has(name));
  if (member) return member;
  for (const item of body.objects('input')) {
    if (isReference(item)) return 'item_reference';
    yield;
  }
  return undefined;
}

export const responses: Api = {
  path: '/v1/responses',
  body: 'json',
  work: 'generates',
  members: [
    ...SAMPLING,
    ...TOOLS,
    ...words(`input instructions max_output_tokens max_tool_calls include reasoning text truncation store background
      previous_response_id conversation`),
  ],
  maxOutput: (fields) => fields.integer('max_output_tokens'),
  limitOutput: (body, tokens) => body.set('max_output_tokens', tokens),
  count: () => lastUsage(undefined, (type) => /^"response\.(completed|incomplete|failed)"$/.test(type)),
  check(fields) {
    // It would run on after the reply.
    if (fields.flag('background')) throw new BadBody('"background" is not allowed here.');
  },
  // The server would keep the response for whoever knows its id.
  *isolate(body, guard, isStrict) {
    if (!isStrict || guard.allows('store')) return;
    const stored = yield* storedPart(body);
    if (stored) {
      throw new BadBody(
        `"${stored}" is not allowed, since isolate-callers stores no response. Set "store" to false and send the whole conversation.`,
      );
    }
    body.set('store', false);
  },
};
