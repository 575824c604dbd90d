import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { createCa } from './ca.js';
import { scratch } from './cli.js';
import { listen } from './servers.js';
import { createSigstore, githubBuild } from './sigstore.js';

/**
 * An HTTPS host for endorsements and a private Sigstore to sign them, for the current test.
 * `files` maps a path to a body or a request handler; `options` lets `createEndorsements` trust both.
 */
export async function startPublisher({ hosts, headers } = {}) {
  const { cert, key, ca } = createCa().issue('endorsements', hosts);
  const sigstore = createSigstore();
  const files = new Map();
  const requests = [];
  const server = createServer({ cert, key }, (request, response) => {
    requests.push(request.url);
    const file = files.get(request.url);
    if (typeof file === 'function') file(request, response);
    else response.writeHead(file === undefined ? 404 : 200, headers).end(file);
  });
  const port = await listen(server);
  const folder = scratch();
  const [caFile, trustedRootFile] = [join(folder, 'ca.pem'), join(folder, 'trusted_root.json')];
  writeFileSync(caFile, ca);
  writeFileSync(trustedRootFile, sigstore.trustedRoot);
  const url = (path, host = '127.0.0.1') => `https://${host}:${port}${path}`;

  /** Serves a document (an object or text) and its bundle, and returns the document's URL. */
  function publish(path, document, build = githubBuild(), signing = {}) {
    const text = typeof document === 'string' ? document : JSON.stringify(document);
    files.set(path, text).set(`${path}.sig`, sigstore.sign(text, build, signing));
    return url(path);
  }

  const options = { ca, allowedDomains: ['127.0.0.1'], sigstore: { trustedRootFile } };
  return { server, files, requests, url, publish, sign: sigstore.sign, options, caFile, trustedRootFile };
}
