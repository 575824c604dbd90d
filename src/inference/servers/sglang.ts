/** SGLang, as of August 2026. The source is under `python/sglang/srt/entrypoints/`. */
import { messages } from '../apis/anthropic.ts';
import { embeddings, rerank, score } from '../apis/embeddings.ts';
import { words } from '../apis/members.ts';
import { ollamaChat, ollamaGenerate, ollamaShow } from '../apis/ollama.ts';
import { PAGE, STORED, TOKENIZER, UNDESCRIBED } from '../apis/others.ts';
import { addSalt, at, USUAL_ROUTES } from './common.ts';
import type { Server } from './types.ts';

export const sglang: Server = {
  name: 'sglang',
  owner: 'sglang',
  routes: {
    ...USUAL_ROUTES,
    '/v1/responses/*': STORED,
    '/v1/rerank': rerank,
    '/v1/score': score,
    '/v1/classify': { ...embeddings, path: '/v1/classify' },
    '/api/chat': ollamaChat,
    '/api/generate': ollamaGenerate,
    '/api/show': ollamaShow,
    ...at('/generate /vertex_generate /encode /classify /invocations /v1/realtime', UNDESCRIBED),
    ...at('/tokenize /v1/tokenize /detokenize /v1/detokenize /v1/messages/count_tokens', TOKENIZER),
    ...at('/parse_function_call /separate_reasoning', { ...TOKENIZER, members: undefined }),
    ...at('/ping /api/tags /docs /redoc /openapi.json', PAGE),
  },
  administration: words(`/server_info /get_server_info /model_info /get_model_info /weight_version /get_weight_version
    /metrics /v1/loads /get_load /list_external_corpora /remote_instance_transfer_engine_info /is_scaling_elastic_ep
    /get_remote_instance_transfer_engine_info /configure_logging /get_weights_by_name /flush_cache /hicache/*
    /clear_hicache_storage_backend /open_session /close_session /start_profile /stop_profile /set_trace_level /freeze_gc
    /slow_down /release_memory_occupation /resume_memory_occupation /weights_checker /start_expert_distribution_record
    /stop_expert_distribution_record /dump_expert_distribution_record /v1/responses/*/cancel /abort_request
    /pause_generation /continue_generation /set_internal_state /dumper/* /add_external_corpus /remove_external_corpus
    /load_lora_adapter /load_lora_adapter_from_tensors /unload_lora_adapter /update_weights_from_disk
    /update_weights_from_tensor /update_weights_from_distributed /update_weights_from_ipc /update_weight_version
    /init_weights_update_group /destroy_weights_update_group /init_weights_send_group_for_remote_instance
    /send_weights_to_remote_instance /scale_elastic_ep /health_generate /vertex_generate`),
  members: words(`cache_salt top_k min_p min_tokens repetition_penalty regex ebnf json_schema stop_token_ids stop_regex
    no_stop_trim ignore_eos continue_final_message skip_special_tokens add_special_tokens separate_reasoning reasoning
    stream_reasoning chat_template_kwargs task return_token_ids return_prompt_token_ids return_cached_tokens_details
    label_token_ids apply_softmax item_first`),
  // Peers and workers to use, a place in the queue, shared names, and other keys to the caches.
  shared: words(`bootstrap_host bootstrap_port bootstrap_room routed_dp_rank data_parallel_rank disagg_prefill_dp_rank
    disagg_local_prefill priority rid request_id session_id session_params extra_key mm_hashes mm_processor_kwargs
    custom_labels`),
  sharedHeaders: /^x-(override-.*|smg-.*|data-parallel-rank|custom-labels)$/,
  refused: words('custom_logit_processor image_data audio_data video_data'),
  unbounded: [],
  runsTools: true,
  // These do not pass the salt on.
  sharesCache: [messages, ollamaChat, ollamaGenerate],
  isolate: addSalt,
  running: 'usage',
};
