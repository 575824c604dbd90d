/** What the gate learns of a server from a reply, besides its counts. */

import type { Tap } from '../../../http/forward/forwarding.ts';
import { valueIn } from '../../../http/forward/headers.ts';
import type { Api } from '../../../inference/apis/types.ts';
import { ReplyReader } from '../../../inference/reply/reader.ts';

const NOTHING = Buffer.alloc(0);
/** Every server states a response's id before its output. */
const OPENING_BYTES = 4096;
const ID = /"id":\s*"([\w.:=-]{1,128})"/;

function around(inner: Tap, own: Partial<Tap>): Tap {
  return {
    head: (status, headers) => inner.head(status, headers),
    read: (chunk) => inner.read(chunk),
    end: () => inner.end(),
    close: (lateMs) => inner.close(lateMs),
    ...own,
  };
}

export function noticeId(inner: Tap, found: (id: string) => void): Tap {
  let opening: string | undefined = '';
  return around(inner, {
    read(chunk) {
      if (opening !== undefined) {
        opening += chunk.toString('latin1', 0, OPENING_BYTES);
        const id = ID.exec(opening)?.[1];
        if (id) found(id);
        if (id || opening.length >= OPENING_BYTES) opening = undefined;
      }
      return inner.read(chunk);
    },
  });
}

/** Passes nothing on from the piece that states cached tokens. */
export function noticeReuse(inner: Tap, api: Api, found: () => void): Tap {
  let reader: ReplyReader | undefined;
  let isFound = false;
  return around(inner, {
    head(status, headers) {
      const type = valueIn(headers, 'content-type');
      reader = new ReplyReader(api.count(undefined, { streams: false, samples: 1, prompts: 1 }), type);
      return inner.head(status, headers);
    },
    read(chunk) {
      if (isFound) return NOTHING;
      reader?.read(chunk);
      isFound = Boolean(reader?.result().cached);
      const kept = inner.read(chunk);
      if (isFound) found();
      return isFound ? NOTHING : kept;
    },
  });
}
