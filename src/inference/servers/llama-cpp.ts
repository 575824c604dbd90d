/** llama.cpp's server, as of August 2026. The source is under `tools/server/`. */
import { messages } from '../apis/anthropic.ts';
import { chat, completions } from '../apis/chat.ts';
import { ChunkCounter } from '../apis/chunks.ts';
import { embeddings, rerank } from '../apis/embeddings.ts';
import { words } from '../apis/members.ts';
import { PAGE, TOKENIZER } from '../apis/others.ts';
import { responses } from '../apis/responses.ts';
import { transcriptions } from '../apis/transcription.ts';
import type { Api } from '../apis/types.ts';
import { at, USUAL_ROUTES } from './common.ts';
import type { Server } from './types.ts';

const completion: Api = {
  ...completions,
  path: '/completion',
  maxOutput: (fields) => fields.integer('n_predict') ?? fields.integer('max_tokens'),
  count: (_, asked) => new ChunkCounter(asked),
};
const infill: Api = {
  ...completion,
  path: '/infill',
  members: [...(completions.members ?? []), ...words('input_prefix input_suffix input_extra')],
};

/** All of a native reply but `id_slot`. The server picks the slot whose last prompt was most like the new one. */
const REPLY_MEMBERS =
  words(`index content tokens stop model tokens_predicted tokens_evaluated generation_settings prompt
  has_new_line truncated stop_type stopping_word tokens_cached timings completion_probabilities`);

export const llamaCpp: Server = {
  name: 'llama.cpp',
  owner: 'llamacpp',
  routes: {
    ...USUAL_ROUTES,
    '/chat/completions': chat,
    '/responses': responses,
    '/audio/transcriptions': transcriptions,
    '/infill': infill,
    ...at('/completion /completions', completion),
    ...at('/embedding /embeddings', embeddings),
    ...at('/rerank /reranking /v1/rerank /v1/reranking', rerank),
    ...at(
      `/tokenize /detokenize /apply-template /v1/messages/count_tokens /v1/chat/completions/input_tokens
      /chat/completions/input_tokens /v1/responses/input_tokens /responses/input_tokens`,
      TOKENIZER,
    ),
    ...at('/v1/health /index.html /bundle.js /bundle.css', PAGE),
  },
  administration:
    words(`/slots /slots/* /v1/stream /v1/stream/* /v1/streams/* /metrics /models /models/load /models/unload
    /models/sse /tools /cors-proxy /v1/chat/completions/control /props /lora-adapters`),
  closedQuery: 'reload',
  members:
    words(`cache_prompt n_predict n_cmpl n_keep n_discard n_indent n_probs t_max_predict_ms top_k min_p top_n_sigma
    typical_p xtc_probability xtc_threshold dynatemp_range dynatemp_exponent repeat_last_n repeat_penalty dry_multiplier
    dry_base dry_allowed_length dry_penalty_last_n dry_sequence_breakers mirostat mirostat_tau mirostat_eta
    adaptive_target adaptive_decay min_keep samplers ignore_eos grammar grammar_lazy grammar_triggers preserved_tokens
    json_schema post_sampling_probs return_tokens return_progress timings_per_token response_fields reasoning_format
    thinking_budget_tokens chat_template_kwargs add_generation_prompt continue_final_message content embd_normalize
    add_special parse_special with_pieces`),
  // Another caller's slot, and the native reply that names the slot.
  shared: words('id_slot n_cache_reuse verbose'),
  refused: [],
  unbounded: [],
  // These are turned into a chat, without `cache_prompt`.
  needsFlag: { flag: '--no-cache-prompt', apis: [messages, transcriptions] },
  // It has no salt, so reuse is turned off.
  isolate(body, api, { sharesCache }) {
    if (sharesCache || api.work === 'nothing') return;
    body.set('cache_prompt', false);
    if (api === completion || api === infill) body.set('response_fields', REPLY_MEMBERS);
  },
  running: 'timings',
  // A caller can bring these about with a grammar. The first quotes the answer.
  lateError: /"(Failed to parse|The model produced output that does not match)/,
};
