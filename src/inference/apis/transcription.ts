/** OpenAI's transcriptions and translations, which take a form. */
import type { Fields } from '../request/fields.ts';
import { ChunkCounter, type Wanted } from './chunks.ts';
import { words } from './members.ts';
import type { Api } from './types.ts';

/** vLLM's names for `stream_options`. */
function askForCounts(form: Fields): Wanted {
  const [usage = false, runningUsage = false] = ['stream_include_usage', 'stream_continuous_usage_stats'].map(
    (name) => {
      const wanted = form.flag(name);
      form.set(name, true);
      return wanted;
    },
  );
  return { usage, runningUsage, runningTimings: true };
}

export const transcriptions: Api = {
  path: '/v1/audio/transcriptions',
  body: 'form',
  work: 'generates',
  members: words(`file model language prompt response_format temperature stream chunking_strategy include include[]
    timestamp_granularities timestamp_granularities[]`),
  count: (form, asked) =>
    new ChunkCounter(asked, form && asked.streams && asked.running === 'usage' ? askForCounts(form) : undefined),
};

export const translations: Api = { ...transcriptions, path: '/v1/audio/translations' };
