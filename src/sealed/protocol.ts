/**
 * What a gate and a browser agree on to seal a whole exchange: Binary HTTP (RFC 9292) inside chunked Oblivious HTTP
 * (draft-ietf-ohai-chunked-ohttp, on RFC 9458).
 */

/** The one key configuration, which `/.well-known/hpke-keys` also states. */
export const KEY_ID = 0;

export const SEALED_PATH = '/.well-known/teegate-sealed';

/** The problem types of RFC 9458, sections 5.3 and 6.5.2. */
export const KEY_PROBLEM = 'https://iana.org/assignments/http-problem-types#ohttp-key';
export const DATE_PROBLEM = 'https://iana.org/assignments/http-problem-types#date';
export const PROBLEM_JSON = 'application/problem+json';

/** In the query of a sealed request: the key that it is sealed to, so that other replicas need not try to open it. */
export const KEY_PARAMETER = 'to';
/**
 * In the query of a sealed request or of one for evidence: keys that the client cannot use. A replica that holds one
 * closes the connection, which a page cannot do itself, so that the load balancer picks again.
 */
export const AVOID_PARAMETER = 'avoid';
