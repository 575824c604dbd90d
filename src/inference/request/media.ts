/** The images, audio and files inside a prompt. */
import type { Work } from '../../util/turns.ts';
import type { JsonFields } from './json.ts';

/** Members that lead to a prompt's parts. Tools' schemas and arguments are not among them: any name may stand there. */
export const PROMPTS: string[] = ['messages', 'input', 'system', 'prompt'];
const WITHIN = ['content', 'output', 'source', 'file', 'input_audio', 'input_video'];
/** Each is a URL, or an object with one. vLLM looks for these even in a part that has no `type`. */
const URLS = ['url', 'image_url', 'audio_url', 'video_url', 'file_url', 'image', 'audio', 'video'];
/** Each is base64, which llama.cpp downloads all the same if it begins like a URL. */
const DATA = ['data', 'file_data', 'images', 'image_embeds'];
const MEDIA = new Set([...URLS, ...DATA]);
/** Media caches are keyed on these alone. */
export const MEDIA_NAMES: string[] = ['uuid', 'content_hash'];
const NAMING = new Set(MEDIA_NAMES);
const SOUGHT = [...MEDIA, ...MEDIA_NAMES];
/** Base64 has no colon. */
const LIKE_A_URL = /^(http|(?!data:).*:)/is;
/** These name where a text came from, and nothing fetches them. */
const CITATION = /^web_(search|fetch)_result$/;

export interface Media {
  /** The objects in a message, or in one of its parts, that have one of `MEDIA_NAMES`. */
  named: JsonFields[];
  count: number;
  bytes: number;
  /** Whether the server would fetch any of it from a host or a file. */
  remote: boolean;
}

export function* findMedia(body: JsonFields, prompts: string[] = PROMPTS): Work<Media> {
  const media: Media = { named: [], count: 0, bytes: 0, remote: false };
  if (!body.mayHaveAnywhere(SOUGHT)) return media;
  const ahead: { parts: Iterator<JsonFields, void>; under: string }[] = [];
  function add(part: JsonFields, name: string, remote: boolean): void {
    if (part.isEmptyList(name)) return;
    media.count += part.prompts(name);
    media.bytes += part.size(name);
    media.remote ||= remote;
  }
  function visit(part: JsonFields, under: string): void {
    if (part.mayHave(NAMING)) media.named.push(part);
    if (part.mayHave(MEDIA)) addAll(part, under);
    for (const name of WITHIN) if (part.has(name)) descend(part, name);
  }
  function addAll(part: JsonFields, under: string): void {
    for (const name of URLS) {
      if (!part.has(name)) continue;
      if (name === 'url' && under === 'content' && CITATION.test(part.opening('type', 32) ?? '')) continue;
      if (part.objects(name).next().done) add(part, name, part.opening(name, 5) !== 'data:');
      else descend(part, name);
    }
    // Anthropic's plain-text documents keep their text in `data`.
    const isText = under === 'source' && part.opening('type', 8) === 'text';
    for (const name of DATA) {
      if (part.has(name) && !isText) add(part, name, LIKE_A_URL.test(part.opening(name, 32) ?? ''));
    }
  }
  function descend(outer: JsonFields, name: string): void {
    ahead.push({ parts: outer.objects(name), under: name });
  }
  for (const name of prompts) if (body.has(name)) descend(body, name);
  for (let list = ahead.at(-1); list; list = ahead.at(-1)) {
    const { value: part } = list.parts.next();
    if (part) visit(part, list.under);
    else ahead.pop();
    yield;
  }
  if (body.has('images')) add(body, 'images', false);
  return media;
}
