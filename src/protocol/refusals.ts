/** Every reply that the gate gives in the upstream's place. The names are the `outcome` label and the error's `code`. */

type Row = [status: number, message: string];

const ROWS = {
  ambiguous_path: [400, 'The path is ambiguous: it may not hold dot segments, backslashes or bad escapes.'],
  bad_request: [400, 'The request is malformed.'],
  missing_api_key: [401, 'No API key was given. Send it as "Authorization: Bearer KEY".'],
  invalid_api_key: [401, 'The API key is not valid.'],
  expired_api_key: [401, 'The API key has expired.'],
  revoked_api_key: [401, 'The API key has been revoked.'],
  payment_required: [402, 'Payment is required for this API key.'],
  path_not_allowed: [403, 'This path is not allowed.'],
  key_not_allowed: [403, 'This API key may not make this request.'],
  origin_not_allowed: [403, 'This origin is not allowed.'],
  not_found: [404, 'There is nothing at this path.'],
  model_not_found: [404, 'The model does not exist, or this API key may not use it.'],
  method_not_allowed: [405, 'This method is not allowed here.'],
  request_timeout: [408, 'The request body came too slowly.'],
  dependency_cycle: [409, 'The dependencies form a cycle.'],
  body_too_large: [413, 'The request body is too large.'],
  rate_limit_exceeded: [429, 'Too many requests. Try again after the time in Retry-After.'],
  insufficient_quota: [429, "This API key's tokens for the day are spent."],
  too_many_concurrent_requests: [429, 'Too many requests are running at once.'],
  too_many_failed_credentials: [429, 'Too many invalid credentials came from this address.'],
  internal_error: [500, 'Internal error.'],
  upstream_error: [502, 'The upstream gave no valid reply.'],
  unavailable: [503, 'The service is unavailable. Try again shortly.'],
  upstream_timeout: [504, 'The upstream did not reply in time.'],
} satisfies Record<string, Row>;

const TYPES: Record<number, string> = {
  401: 'authentication_error',
  402: 'insufficient_quota',
  403: 'permission_error',
  429: 'rate_limit_error',
};

export type Refusal = keyof typeof ROWS;

export const REFUSALS = Object.keys(ROWS) as Refusal[];

export interface RefusalDetails {
  retryAfterMs?: number;
  /** Replaces the usual message. Never for a 5xx, which names no internals. */
  message?: string;
  /** Replaces a 5xx's message. It is fixed text, which names the setting that would help. */
  cause?: string;
}

/** The reply in the form that OpenAI's clients expect. */
export function describeRefusal(
  code: Refusal,
  requestId: string,
  details: RefusalDetails,
): { status: number; headers: string[]; body: string } {
  const [status, usual] = ROWS[code];
  const headers = ['content-type', 'application/json', 'cache-control', 'no-store'];
  if (status === 401)
    headers.push('www-authenticate', code === 'missing_api_key' ? 'Bearer' : 'Bearer error="invalid_token"');
  if (status === 405) headers.push('allow', 'GET, HEAD, OPTIONS');
  if (status === 429 || status === 503) {
    headers.push('retry-after', String(Math.max(1, Math.ceil((details.retryAfterMs ?? 0) / 1000))));
  }
  const type = code === 'insufficient_quota' ? code : (TYPES[status] ?? 'invalid_request_error');
  const error =
    status >= 500
      ? { message: details.cause ?? usual, type: 'server_error', code, request_id: requestId }
      : { message: details.message ?? usual, type, code };
  return { status, headers, body: JSON.stringify({ error }) };
}
