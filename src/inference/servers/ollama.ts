/** Ollama, as of August 2026. The source is `server/routes.go` and `server/sched.go`. */
import { words } from '../apis/members.ts';
import { ollamaChat, ollamaEmbed, ollamaGenerate, ollamaShow } from '../apis/ollama.ts';
import { PAGE } from '../apis/others.ts';
import { at, USUAL_ROUTES } from './common.ts';
import type { Server } from './types.ts';

/** A request that changes one of these has the model loaded again, for every caller. */
const LOADING_OPTIONS = words('num_ctx num_batch num_gpu num_thread main_gpu use_mmap use_mlock draft_num_predict');
const SAMPLING_OPTIONS = new Set(
  words(`num_predict num_keep seed temperature top_k top_p min_p typical_p repeat_last_n repeat_penalty presence_penalty
    frequency_penalty stop`),
);

export const ollama: Server = {
  name: 'ollama',
  versionPath: '/api/version',
  routes: {
    ...USUAL_ROUTES,
    '/api/chat': ollamaChat,
    '/api/generate': ollamaGenerate,
    '/api/embed': ollamaEmbed,
    '/api/embeddings': { ...ollamaEmbed, path: '/api/embeddings' },
    '/api/show': ollamaShow,
    ...at('/api/version /api/tags /api/status', PAGE),
  },
  administration: words(`/api/ps /api/pull /api/push /api/create /api/copy /api/delete /api/blobs/* /api/me /api/signout
    /api/user/keys/* /api/experimental/*`),
  members: ['reasoning'],
  // When the model is unloaded, and what has it loaded again.
  shared: words('keep_alive shift runner'),
  refused: [],
  unbounded: ['template'],
  runsTools: true,
  sharesCache: 'all',
  isolate(body, api, { guard, isStrict }) {
    if (!api.path?.startsWith('/api/')) return;
    // Nothing ends a template's loops, so one can use up the server's memory.
    guard.refuse(body, ['template']);
    const options = body.object('options');
    if (options && isStrict) guard.keep(options, SAMPLING_OPTIONS);
    else if (options) guard.drop(options, LOADING_OPTIONS);
  },
  outrunsContext: true,
  // A model that thinks is run a second time to fill in a format, with its thoughts as input.
  passes: (body) =>
    ['format', 'response_format', 'text', 'output_config'].some((name) => body.size(name) > 2) ? 2 : 1,
  // It quotes the call.
  lateError: /"error parsing tool call/,
  defaultTag: 'latest',
};
