/** A server that is none of those known. It may be any of them behind a proxy, so it has the hazards of all. */
import { completions } from '../apis/chat.ts';
import { UNDESCRIBED } from '../apis/others.ts';
import { ollama } from './ollama.ts';
import type { Server } from './types.ts';

export function otherThan(servers: Server[]): Server {
  const all = (name: 'administration' | 'shared' | 'refused' | 'unbounded'): string[] => [
    ...new Set(servers.flatMap((server) => server[name])),
  ];
  const routes = Object.assign({}, ...servers.map((server) => server.routes));
  return {
    name: 'other',
    routes: { ...routes, '/completions': completions, '/classify': UNDESCRIBED },
    administration: all('administration'),
    members: [],
    shared: all('shared'),
    sharedHeaders: new RegExp(servers.flatMap(({ sharedHeaders }) => sharedHeaders?.source ?? []).join('|')),
    refused: all('refused'),
    unbounded: all('unbounded'),
    runsTools: true,
    // It may refuse members that it does not know, so it gets only the salt, and `shared-cache` leaves that out too.
    isolate(body, api, how) {
      if (api.path?.startsWith('/api/')) ollama.isolate(body, api, { ...how, isStrict: false });
      if (how.sharesCache || api.work === 'nothing') return;
      body.set('cache_salt', how.salt());
      if (body.has('cache_prompt')) body.set('cache_prompt', false);
    },
    defaultTag: ollama.defaultTag,
  };
}
