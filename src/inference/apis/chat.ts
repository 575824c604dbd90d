/** OpenAI's chat and text completions. */
import type { JsonFields } from '../request/json.ts';
import { ChunkCounter, type Wanted } from './chunks.ts';
import { SAMPLING, TOOLS, words } from './members.ts';
import type { Api, Asked } from './types.ts';

function askForCounts(body: JsonFields, { running }: Asked): Wanted {
  const options = body.object('stream_options');
  const wanted = {
    usage: options?.flag('include_usage') ?? false,
    runningUsage: running !== 'usage' || (options?.flag('continuous_usage_stats') ?? false),
    runningTimings: running !== 'timings' || (body.flag('timings_per_token') ?? false),
  };
  const added = { include_usage: true, ...(running === 'usage' && { continuous_usage_stats: true }) };
  if (options) for (const name in added) options.set(name, true);
  else body.set('stream_options', added);
  if (running === 'timings') body.set('timings_per_token', true);
  return wanted;
}

const SHARED = [...SAMPLING, 'n', 'max_tokens', 'max_completion_tokens', 'response_format'];

export const chat: Api = {
  path: '/v1/chat/completions',
  body: 'json',
  work: 'generates',
  members: [
    ...SHARED,
    ...TOOLS,
    ...words('messages functions function_call reasoning_effort verbosity modalities audio prediction'),
  ],
  hasChoices: true,
  maxOutput(fields, enforce) {
    const [older, newer] = [fields.integer('max_tokens'), fields.integer('max_completion_tokens')];
    // Ollama knows only the older name.
    if (enforce && older === undefined && newer !== undefined) fields.set('max_tokens', newer);
    return older ?? newer;
  },
  limitOutput: (body, tokens) => body.set('max_tokens', tokens),
  // vLLM refuses `stream_options` on a request that does not stream.
  count: (fields, asked) =>
    new ChunkCounter(asked, asked.streams ? askForCounts(fields as JsonFields, asked) : undefined),
};

export const completions: Api = {
  ...chat,
  path: '/v1/completions',
  members: [...SHARED, ...words('prompt suffix echo best_of')],
  promptList: 'prompt',
};
