/** A company's web proxy, which tunnels to loopback and nowhere else. */
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { listen } from './servers.js';

const NAMES = ['http_proxy', 'https_proxy', 'all_proxy', 'no_proxy'].flatMap((name) => [name, name.toUpperCase()]);

/** An environment whose only proxy variables are these. */
export const proxyEnv = (variables) => ({
  ...Object.fromEntries(NAMES.map((name) => [name, undefined])),
  ...variables,
});

/**
 * `login` is the `user:password` that it demands, and `route` maps the port that is asked for to the one that is
 * dialled. `asked` lists each request, and `heard()` is every byte that clients sent through a tunnel.
 */
export async function openProxy({ login, tls, route = (port) => port } = {}) {
  const [asked, chunks] = [[], []];
  const server = (tls ? createTlsServer(tls) : createServer()).on('request', (req, res) => {
    asked.push(`${req.method} ${req.url}`);
    res.writeHead(403).end();
  });
  server.on('connect', (req, client) => {
    asked.push(`CONNECT ${req.url}`);
    client.on('error', () => {});
    if (login && req.headers['proxy-authorization'] !== `Basic ${btoa(login)}`) {
      return client.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    }
    const port = route(Number(req.url.split(':').at(-1)));
    if (!port) return client.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    const far = connect(port, '127.0.0.1', () => {
      client.write('HTTP/1.1 200 Connection established\r\n\r\n');
      client
        .on('data', (chunk) => chunks.push(chunk))
        .pipe(far)
        .pipe(client);
    });
    far.on('error', () => client.destroy());
    client.on('close', () => far.destroy());
  });
  const host = `127.0.0.1:${await listen(server)}`;
  const user = login ? `${login.split(':').map(encodeURIComponent).join(':')}@` : '';
  return { host, url: `http${tls ? 's' : ''}://${user}${host}`, asked, heard: () => String(Buffer.concat(chunks)) };
}
