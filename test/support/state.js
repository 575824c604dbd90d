import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The folder under `state-dir` of a test's first gate. */
export const FOLDER = '127.0.0.1_0';
export const journalPath = (state) => join(state, FOLDER, 'journal.jsonl');
export const journalIn = (state) => readFileSync(journalPath(state), 'utf8');
