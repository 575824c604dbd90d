/** Each test's gates, in this process or in others, keep their state in a folder of that test's own. */
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeEach } from 'vitest';

const root = mkdtempSync(join(tmpdir(), 'teegate-state-'));

function moveOn() {
  process.env.XDG_STATE_HOME = join(root, randomUUID());
}

delete process.env.STATE_DIRECTORY;
moveOn();
beforeEach(moveOn);
afterAll(() => rmSync(root, { recursive: true, force: true }));
