// A key server for key-server.url. It knows keys only by their SHA-256, from a file such as:
//   { "<sha-256 of a key, in hex>": { "paid": true, "paths": ["/v1/chat/completions"], "plan": { "sub": "acme" } } }
// A plan is optional, and has the claims of a JWT.
//   node key-server.js accounts.json 8090
// It speaks plain HTTP, which a gate accepts on loopback only; put TLS before it anywhere else.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

const [file = 'accounts.json', port = '8090'] = process.argv.slice(2);
const accounts = JSON.parse(readFileSync(file, 'utf8'));

async function decide(request) {
  if (!(Number(request.headers['content-length']) <= 65_536)) return [413];
  const { api_key: key, path } = await json(request);
  const account = accounts[createHash('sha256').update(key).digest('hex')];
  if (!account) return [401];
  if (!account.paid) return [402];
  return !account.paths || account.paths.includes(path) ? [200, account.plan] : [403];
}

const server = createServer(async (request, response) => {
  const [status, plan] = await decide(request).catch(() => [400]);
  response.writeHead(status).end(JSON.stringify(plan));
});
server.listen(Number(port), '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
