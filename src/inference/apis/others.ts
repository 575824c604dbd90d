/** What is no API of OpenAI's, Anthropic's or Ollama's. */
import { PROMPTS } from '../request/media.ts';
import { messages } from './anthropic.ts';
import { chat } from './chat.ts';
import { ChunkCounter } from './chunks.ts';
import { rerank } from './embeddings.ts';
import { responses } from './responses.ts';
import type { Api } from './types.ts';

/** A path that no descriptor lists. It may run a model, so it is taken for a completion. */
export const UNKNOWN: Api = {
  body: 'any',
  work: 'generates',
  hasChoices: true,
  promptList: 'prompt',
  mediaIn: [...PROMPTS, ...(rerank.mediaIn ?? []), 'inputs'],
  count: (_, asked) => new ChunkCounter(asked),
};

/** A route that is known to run a model, with members that the gate does not know. Strict isolation and budgets refuse it. */
export const UNDESCRIBED: Api = { ...UNKNOWN, isOpaque: true };

/** A route that tokenizes a request, or counts its tokens. */
export const TOKENIZER: Api = {
  body: 'json',
  work: 'nothing',
  members: [chat, messages, responses].flatMap(({ members = [] }) => members).concat('prompt', 'content', 'tokens'),
  count: UNKNOWN.count,
};

/** A route that only informs, and takes no body. */
export const PAGE: Api = { ...UNKNOWN, work: 'nothing' };

/** A response that the server has kept. Whoever knows its id can read it. */
export const STORED: Api = { ...PAGE };
