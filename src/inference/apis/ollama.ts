/** Ollama's own API. */
import type { CountMembers } from '../reply/scanner.ts';
import type { JsonFields } from '../request/json.ts';
import { words } from './members.ts';
import type { Api, Counter } from './types.ts';
import { countOf } from './usage.ts';

/** A count of zero is left out of the reply. */
function count(): Counter {
  let last: CountMembers | undefined;
  return {
    take({ members }) {
      if (members.prompt_eval_count ?? members.eval_count) last = members;
    },
    counts() {
      if (!last) return { whole: false };
      const [input, output] = [last.prompt_eval_count, last.eval_count].map((json) => countOf(Number(json ?? 0)));
      return { input, output, whole: last.done !== 'false' && input !== undefined && output !== undefined };
    },
  };
}

const SHARED = words('model options stream format think truncate logprobs top_logprobs');

export const ollamaChat: Api = {
  path: '/api/chat',
  body: 'json',
  work: 'generates',
  members: [...SHARED, 'messages', 'tools'],
  maxOutput: (fields) => (fields as JsonFields).object('options')?.integer('num_predict'),
  limitOutput(body, tokens) {
    const options = body.object('options');
    if (options) options.set('num_predict', tokens);
    else body.set('options', { num_predict: tokens });
  },
  count,
};

export const ollamaGenerate: Api = {
  ...ollamaChat,
  path: '/api/generate',
  members: [...SHARED, ...words('prompt suffix system context raw images')],
};

export const ollamaEmbed: Api = {
  path: '/api/embed',
  body: 'json',
  work: 'reads',
  members: words('model options input prompt truncate dimensions'),
  count,
};

export const ollamaShow: Api = {
  body: 'json',
  work: 'nothing',
  members: words('model name verbose'),
  modelAlias: 'name',
  count,
};
