/** What a gate posts to `usage.url` for one request. docs/billing.md describes it. */
export interface UsageRecord {
  id: string;
  /** By the host's clock. */
  time: string;
  key_id: string | null;
  customer: string | null;
  model: string;
  path: string;
  status: number;
  input_tokens: number;
  output_tokens: number;
  cached_tokens: number;
  estimated: boolean;
}
