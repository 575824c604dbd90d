// Streams a chat completion with the OpenAI SDK, from a gate that has proven what it runs.
//
//   GATE=https://gate.example POLICY=policy.json API_KEY=<key> MODEL=<name> node openai.js "Hello"
//
// On plain SEV-SNP, MEASUREMENT=<hex> can stand for the policy. Add ALLOW_SIMULATED=1 to try it against `teegate demo`.
import { readFileSync } from 'node:fs';
import OpenAI from 'openai';
import { attestedFetch } from 'teegate/client';

const { GATE, POLICY, MEASUREMENT, API_KEY, MODEL = 'demo', ALLOW_SIMULATED } = process.env;

const fetch = attestedFetch({
  policy: POLICY && JSON.parse(readFileSync(POLICY, 'utf8')),
  measurements: MEASUREMENT && [MEASUREMENT],
  allowSimulated: ALLOW_SIMULATED === '1',
});
const client = new OpenAI({ baseURL: `${GATE}/v1`, apiKey: API_KEY, fetch });

const messages = [{ role: 'user', content: process.argv[2] ?? 'Hello' }];
for await (const chunk of await client.chat.completions.create({ model: MODEL, messages, stream: true })) {
  process.stdout.write(chunk.choices[0]?.delta.content ?? '');
}
console.log();
console.error(`answered by ${fetch.lastResult.platform} ${fetch.lastResult.claims.launch_digest}`);
