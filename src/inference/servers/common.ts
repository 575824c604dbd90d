/** What several descriptors have in common. */
import { messages } from '../apis/anthropic.ts';
import { chat, completions } from '../apis/chat.ts';
import { embeddings } from '../apis/embeddings.ts';
import { words } from '../apis/members.ts';
import { PAGE } from '../apis/others.ts';
import { responses } from '../apis/responses.ts';
import { transcriptions } from '../apis/transcription.ts';
import type { Api } from '../apis/types.ts';
import type { Server } from './types.ts';

/** Gives each of the paths in `text` the same API. */
export function at(text: string, api: Api): Record<string, Api> {
  return Object.fromEntries(words(text).map((path) => [path, api]));
}

export const USUAL_ROUTES: Record<string, Api> = {
  ...Object.fromEntries(
    [chat, completions, responses, messages, embeddings, transcriptions].map((api) => [api.path, api]),
  ),
  ...at('/ /health /v1/models /v1/models/*', PAGE),
};

export const addSalt: Server['isolate'] = (body, api, { salt }) => {
  if (api.work !== 'nothing') body.set('cache_salt', salt());
};
