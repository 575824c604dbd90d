/** vLLM, as of August 2026. The source is under `vllm/entrypoints/`. */
import { chat } from '../apis/chat.ts';
import { embeddings, rerank, score } from '../apis/embeddings.ts';
import { words } from '../apis/members.ts';
import { PAGE, STORED, TOKENIZER, UNDESCRIBED } from '../apis/others.ts';
import { translations } from '../apis/transcription.ts';
import type { Api } from '../apis/types.ts';
import { addSalt, at, USUAL_ROUTES } from './common.ts';
import type { Server } from './types.ts';

/** The routes that take no salt. */
const unsalted: Api = { ...UNDESCRIBED };

export const vllm: Server = {
  name: 'vllm',
  owner: 'vllm',
  routes: {
    ...USUAL_ROUTES,
    '/v1/audio/translations': translations,
    '/v1/responses/*': STORED,
    '/classify': { ...embeddings, path: '/classify' },
    '/pooling': { ...embeddings, path: '/pooling' },
    ...at('/rerank /v1/rerank /v2/rerank', rerank),
    ...at('/score /v1/score', score),
    ...at('/v1/chat/completions/batch /v2/embed /invocations /v1/realtime', UNDESCRIBED),
    ...at('/cohere/v2/chat /generative_scoring', unsalted),
    ...at('/tokenize /detokenize /v1/messages/count_tokens', TOKENIZER),
    ...at('/ping /version /docs /redoc /openapi.json /static/*', PAGE),

    // The rest are also under administration, so only an exact entry opens them.
    ...at('/v1/chat/completions/render /v1/chat/completions/derender', { ...TOKENIZER, members: undefined }),
    ...at('/v1/completions/render /v1/completions/derender', { ...TOKENIZER, members: undefined }),
    '/inference/v1/generate': { ...UNDESCRIBED, body: 'json', count: chat.count },
  },
  administration:
    words(`/metrics /load /server_info /tokenizer_info /weight_info /get_world_size /is_paused /is_sleeping
    /fault_tolerance/* /is_scaling_elastic_ep /scale_elastic_ep /v1/responses/*/cancel /abort_requests /adapters /adapters/*
    /v1/load_lora_adapter /v1/unload_lora_adapter /pause /resume /sleep /wake_up /collective_rpc /reset_prefix_cache
    /reset_mm_cache /reset_encoder_cache /init_weight_transfer_engine /start_weight_update /start_draft_weight_update
    /update_weights /finish_weight_update /update_weight_version /start_profile /stop_profile /inference/v1/generate
    /v1/chat/completions/render /v1/chat/completions/derender /v1/completions/render /v1/completions/derender`),
  members: words(`cache_salt messages top_k min_p repetition_penalty length_penalty use_beam_search stop_token_ids
    include_stop_str_in_output ignore_eos min_tokens skip_special_tokens spaces_between_special_tokens echo
    truncate_prompt_tokens truncation_side prompt_logprobs logprob_token_ids allowed_token_ids bad_words documents
    add_generation_prompt continue_final_message add_special_tokens chat_template_kwargs structured_outputs
    guided_json guided_regex guided_choice guided_grammar structural_tag thinking_token_budget include_reasoning
    return_tokens_as_token_ids return_token_ids return_token_strs return_prompt_text repetition_detection
    stream_interval enable_response_messages encoding_format dimensions embed_dtype endianness normalize use_activation
    task to_language seed top_p max_completion_tokens stream_include_usage stream_continuous_usage_stats`),
  // Peers to connect to, a place in the queue, and names or settings that all callers share.
  shared: words(`kv_transfer_params ec_transfer_params vllm_xargs priority request_id session_id mm_processor_kwargs
    media_io_kwargs`),
  sharedHeaders: /^x-(vllm-.*|session-id|data-parallel-rank)$/,
  refused: ['prompt_embeds'],
  unbounded: ['chat_template'],
  runsTools: true,
  sharesCache: [unsalted],
  isolate: addSalt,
  running: 'usage',
};
