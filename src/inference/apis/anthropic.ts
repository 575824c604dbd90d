/** Anthropic's messages. */
import { words } from './members.ts';
import type { Api, Counter } from './types.ts';
import { countOf, objectOf } from './usage.ts';

const INPUTS = ['input_tokens', 'cache_creation_input_tokens', 'cache_read_input_tokens'];

/** A stream's counts are running totals. Servers state the input at the start or at the end, and zero at the other. */
function count(): Counter {
  const inputs: number[] = [];
  let output: number | undefined;
  let isOver = false;
  return {
    take({ members }, isWholeReply) {
      const usage = objectOf(members.usage);
      if (!usage) return;
      const stated = INPUTS.map((name) => countOf(usage[name]));
      if (stated.some(Boolean)) for (const [at, tokens] of stated.entries()) inputs[at] = tokens ?? inputs[at] ?? 0;
      const written = countOf(usage.output_tokens);
      if (written === undefined) return;
      output = Math.max(output ?? 0, written);
      isOver ||= isWholeReply || members.type === '"message_delta"';
    },
    counts() {
      const input = inputs.reduce((sum, tokens) => sum + tokens, 0) || undefined;
      return { input, output, cached: inputs[2], whole: isOver && input !== undefined };
    },
  };
}

export const messages: Api = {
  path: '/v1/messages',
  body: 'json',
  work: 'generates',
  members: words(`model messages max_tokens system stream temperature top_k top_p stop_sequences tools tool_choice
    thinking metadata output_config output_format cache_control context_management`),
  maxOutput: (fields) => fields.integer('max_tokens'),
  limitOutput: (body, tokens) => body.set('max_tokens', tokens),
  count,
};
