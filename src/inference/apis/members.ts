/** Long lists of names are written as text, so that they fit on a few lines. */
export const words = (text: string): string[] => text.trim().split(/\s+/);

/** What OpenAI's generating APIs have in common. */
export const SAMPLING: string[] = words(`model stream stream_options temperature top_p seed stop user metadata
  frequency_penalty presence_penalty logit_bias logprobs top_logprobs safety_identifier prompt_cache_key`);
export const TOOLS: string[] = words('tools tool_choice parallel_tool_calls');
