/** The URLs to watch: url-oracle's `oidc-providers.json`, a JSON list, or one URL on each line. */

import { readText } from '../disk/read.ts';
import { readingFrom, UsageError } from '../util/errors.ts';
import { isObject } from '../util/object.ts';
import { editDistance, nearest, quoted } from '../util/text.ts';
import { readBoolean } from '../util/typed.ts';
import { withoutSecrets } from '../util/url.ts';
import { asArray, asString, parseJson } from '../verify/core/json.ts';
import { readUrl } from './fetch.ts';

const MAX_LIST_BYTES = 2 ** 20;
const MAX_TARGETS = 1000;
const MEMBERS = ['name', 'url', 'description', 'enabled'];

export interface WatchTarget {
  name: string;
  url: URL;
}

function readEntry(entry: unknown): WatchTarget[] {
  const fields = isObject(entry) ? entry : { url: entry };
  // url-oracle ignores other members, but a misspelt `enabled` must not be.
  for (const member of Object.keys(fields).filter((name) => !MEMBERS.includes(name))) {
    const meant = nearest(member, MEMBERS) ?? '';
    if (editDistance(member.toLowerCase(), meant) > 1) continue;
    throw new Error(`unknown member ${quoted(member)}; did you mean "${meant}"?`);
  }
  if (!readBoolean(fields.enabled ?? true, 'enabled')) return [];
  const url = readUrl(asString(fields.url, 'url'));
  return [{ name: asString(fields.name ?? '', 'name').trim() || withoutSecrets(url), url }];
}

function parseTargets(text: string): WatchTarget[] {
  if (/^\s*[[{]/.test(text)) {
    const { value } = parseJson(text.trim(), 'the list');
    const entries = asArray(isObject(value) ? value.providers : value, 'providers', MAX_TARGETS);
    return entries.flatMap((entry, index) => readingFrom(`provider ${index + 1}`, () => readEntry(entry)));
  }
  return text.split('\n').flatMap((line, index) => {
    const url = line.replace(/(^|\s)#.*/, '').trim();
    return url ? readingFrom(`line ${index + 1}`, () => readEntry(url)) : [];
  });
}

/** Each source is a URL or the path of a list. A URL that is named twice is watched once. */
export async function readTargets(sources: string[]): Promise<WatchTarget[]> {
  const targets = new Map<string, WatchTarget>();
  for (const source of sources) {
    const text = source.includes('://') ? undefined : await readText(source, MAX_LIST_BYTES);
    for (const target of text === undefined ? readEntry(source) : readingFrom(source, () => parseTargets(text))) {
      if (!targets.has(target.url.href)) targets.set(target.url.href, target);
    }
  }
  if (targets.size === 0) throw new UsageError(`there is no enabled URL in ${sources.join(', ')}`);
  if (targets.size > MAX_TARGETS)
    throw new UsageError(`at most ${MAX_TARGETS} URLs can be watched, not ${targets.size}`);
  return [...targets.values()];
}
