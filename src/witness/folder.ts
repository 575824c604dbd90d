/** Records on disk. None is ever replaced. */
import { mkdir, readdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { writeAtomic } from '../disk/write.ts';
import { codeOf, messageOf, UsageError } from '../util/errors.ts';
import { sha256 } from './encoding.ts';

const NUMBERED = /^\d{8}\.json$/;

/** The paths of a folder's entries with matching names, in order. A missing folder has none. */
export async function listFolder(folder: string, pattern: RegExp): Promise<string[]> {
  const names = await readdir(folder).catch((cause: unknown) => {
    if (codeOf(cause) === 'ENOENT') return [];
    throw new UsageError(`cannot read the folder ${folder}: ${messageOf(cause)}`, { cause });
  });
  const matching = names.filter((name) => pattern.test(name));
  return matching.sort().map((name) => join(folder, name));
}

export async function saveRecord(path: string, text: string): Promise<void> {
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeAtomic(path, text, { exclusive: true, mode: 0o644 });
  } catch (cause) {
    const taken = codeOf(cause) === 'EEXIST' && (cause as NodeJS.ErrnoException).syscall === 'link';
    const problem = taken ? 'it exists, and a record is never overwritten' : messageOf(cause);
    throw new UsageError(`cannot write ${path}: ${problem}`, { cause });
  }
}

/** A name for a URL's chain that is safe as a folder and as a metric's label, and leaves out the query. */
export function chainName(url: URL): string {
  const readable = `${url.host}${url.pathname}`.toLowerCase().replace(/[^a-z0-9]+/g, '-');
  return `${readable.slice(0, 64).replace(/^-|-$/g, '')}-${sha256(url.href).toString('hex', 0, 6)}`;
}

/** The records of every chain that a watch keeps in `folder`. */
export async function listChains(folder: string): Promise<string[]> {
  const chains = await listFolder(folder, /^[a-z0-9-]*-[0-9a-f]{12}$/);
  return (await Promise.all(chains.map((chain) => listFolder(chain, NUMBERED)))).flat();
}

/** Records are numbered, so of two writers that extend the same one, the second fails and does not fork the chain. */
export async function chainEnd(folder: string): Promise<{ previous: string | undefined; out: string }> {
  const previous = (await listFolder(folder, NUMBERED)).at(-1);
  const next = previous === undefined ? 1 : Number(basename(previous, '.json')) + 1;
  return { previous, out: join(folder, `${String(next).padStart(8, '0')}.json`) };
}
