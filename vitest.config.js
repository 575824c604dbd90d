import { defineConfig } from 'vitest/config';

/** What `npm run test:fast` runs: the parts that are quick to test, and the main paths through the gate and a client. */
const FAST = [
  'test/*.test.js',
  'test/{config,inference,net,sealed,testing,verify,witness}/*.test.js',
  'test/access/{access.property,limits}.test.js',
  'test/client/{connect,fetch}.test.js',
  'test/gate/{access,budgets,isolation,pipeline,plans,websocket}.test.js',
];
const SLOW = ['test/config/large.test.js', 'test/verify/{floors,gpus,*.property}.test.js'];

export default defineConfig(({ mode }) => ({
  test: {
    include: mode === 'fast' ? FAST : ['test/**/*.test.js'],
    exclude: mode === 'fast' ? SLOW : [],
    setupFiles: ['test/support/setup.js'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    maxWorkers: 2,
  },
}));
