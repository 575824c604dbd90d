/** The least that Node can do for a stream: copy bytes between TLS and TCP, with no HTTP, checks or back-pressure. */
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { createServer } from 'node:tls';

const [port, upstreamPort, cert, key] = process.argv.slice(2);
const buffer = Buffer.allocUnsafeSlow(2 ** 16);
const options = { cert: readFileSync(cert), key: readFileSync(key), ciphers: 'TLS_AES_128_GCM_SHA256', noDelay: true };

createServer(options, (client) => {
  const callback = (size) => void client.write(Buffer.from(buffer.subarray(0, size)));
  const upstream = connect({ host: '127.0.0.1', port: Number(upstreamPort), onread: { buffer, callback } });
  const close = () => [client.destroy(), upstream.destroy()];
  client.on('error', close).on('close', close).pipe(upstream).on('error', close);
}).listen(Number(port), '127.0.0.1');
