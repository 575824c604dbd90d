/** The APIs whose model only reads: embeddings, and the scoring of documents against a query. */
import type { JsonFields } from '../request/json.ts';
import { words } from './members.ts';
import type { Api } from './types.ts';
import { lastUsage } from './usage.ts';

export const embeddings: Api = {
  path: '/v1/embeddings',
  body: 'json',
  work: 'reads',
  members: words('model input encoding_format dimensions user'),
  count: () => lastUsage(0),
};

const QUERIES = words('query queries text_1 data_1');
const DOCUMENTS = words('documents texts items text_2 data_2');
const INSTRUCTIONS = words('instruct instruction chat_template_kwargs');

/** One query is read again with each document. Several are paired with as many documents. */
function repeatedBytes(body: JsonFields): number {
  const repeats = Math.max(...DOCUMENTS.map((name) => body.prompts(name))) - 1;
  const repeated = [...QUERIES.filter((name) => body.prompts(name) === 1), ...INSTRUCTIONS];
  return repeats * repeated.reduce((bytes, name) => bytes + body.size(name), 0);
}

export const rerank: Api = {
  ...embeddings,
  path: '/v1/rerank',
  members: [...QUERIES, ...DOCUMENTS, ...INSTRUCTIONS, ...words('model user top_n return_documents return_text')],
  mediaIn: [...QUERIES, ...DOCUMENTS],
  repeatedBytes,
};

export const score: Api = { ...rerank, path: '/v1/score' };
