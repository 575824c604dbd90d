/** The installed package itself. It is found by its own name, so it does not matter where the build puts this code. */
import { createRequire } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);

export const VERSION: string = require('teegate/package.json').version;

/** The path of a file that the build has written, given from `dist`. */
export function builtFile(name: string): string {
  return join(require.resolve('teegate/package.json'), '../dist', name);
}
