/**
 * The real undici, named by its file. Bun answers the bare name with a module of its own, which ignores a dispatcher
 * and with it every check that teegate makes on a connection.
 */
export { Agent, Dispatcher, EnvHttpProxyAgent, FormData, fetch, Request } from 'undici/index.js';
