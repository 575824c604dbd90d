/** Finds among the files the request and the reply that a receipt covers. Only their hashes tell them from other files. */
import { BODIES, saltedHash } from '../verify/receipts/check.ts';
import type { Chosen } from './recognise.ts';

const UNCOVERED = {
  cause: 'is not the request or the reply that the receipt covers, and is of no other use',
  next: 'Add each exactly as the client sent or read it. A receipt without its salt covers no file.',
};

/** Hashes each file with the receipt's salt. A new receipt comes last. */
export async function hashForReceipt(files: Chosen[]): Promise<void> {
  const salt = files.findLast(({ receipt }) => receipt)?.receipt?.salt;
  for (const file of files) file.hash = salt && !file.isUnread ? await saltedHash(salt, file.bytes) : undefined;
}

/** The files as they are used beside the receipt among them, if there is one. */
export function withBodies<File extends Chosen>(files: File[]): File[] {
  const stated = files.findLast(({ receipt }) => receipt)?.receipt?.stated;
  if (!stated) return files;
  return files.map((file) => {
    const bodies = BODIES.filter((name) => stated[`${name}_hash`] === file.hash);
    if (bodies.length > 0)
      return { ...file, use: 'body', label: `The ${bodies.join(' and ')}`, bodies, problem: undefined };
    return file.problem && !file.isUnread ? { ...file, problem: { ...UNCOVERED, details: [] } } : file;
  });
}
