/** The half of a gate that accepts connections and runs the pipeline. Each worker is one. */
import { hkdfSync } from 'node:crypto';
import { METHODS } from 'node:http';
import { CredentialHistory } from '../../access/history.ts';
import { loadX509 } from '../../certs/x509.ts';
import { upstreamsOf } from '../../config/inference.ts';
import type { Config, UpstreamConfig } from '../../config/schema.ts';
import type { Client } from '../../http/accept/client.ts';
import type { Connection } from '../../http/accept/connection.ts';
import type { Exchange } from '../../http/accept/exchange.ts';
import { createHttpServer } from '../../http/accept/server.ts';
import { checkBuild } from '../../http/forward/parser.ts';
import { type Dial, type Probe, UpstreamPool } from '../../http/forward/pool.ts';
import { Relay } from '../../http/forward/relay.ts';
import { connector } from '../../http/forward/upstream.ts';
import { createSalter } from '../../inference/request/isolation.ts';
import { loadUndici } from '../../net/agent.ts';
import { ATTESTATION_PATH } from '../../protocol/names.ts';
import type { Log } from '../../util/log.ts';
import { ModelLists } from '../admit/inference/model-list.ts';
import { Replica, Replicas } from '../admit/inference/replicas.ts';
import { STEPS } from '../admit/pipeline.ts';
import { type Context, GateRequest } from '../admit/request.ts';
import { compileRules, type Rules } from '../admit/rules.ts';
import { run } from '../admit/runner.ts';
import { watchWebSockets } from '../admit/websockets.ts';
import type { CoreServices, Fronts, Ports, State } from '../core/state.ts';
import { createMeter } from '../metrics/meter.ts';
import { routeFinder } from '../routes/routes.ts';
import { gateReplies } from '../upstream/replies.ts';
import { targetOf } from '../upstream/target.ts';
import { Listener } from './listener.ts';

/** A second, or a quarter of the shortest deadline. */
function sweepInterval(config: Config): number {
  const settings = [config.limits, ...upstreamsOf(config)].flatMap((section) => Object.entries(section));
  const deadlines = settings.flatMap(([name, ms]) => (name.endsWith('-timeout') && ms ? [Number(ms)] : []));
  return Math.min(4000, ...deadlines) / 4;
}

function asksForBoundProof({ target }: Exchange): boolean {
  return target.startsWith(`${ATTESTATION_PATH}?`) && target.includes('bind=tls-exporter');
}

/** The path itself is not logged: it may hold what a client meant to keep secret. */
function logRequest({ exchange, rule, context }: GateRequest): void {
  const { id, method, status, outcome, callerId, startedAt, connection } = exchange;
  const fields = {
    request_id: id,
    method: METHODS.includes(method) ? method : 'other',
    route: rule,
    status,
    outcome,
    key_id: callerId,
  };
  context.log.debug(
    { ...fields, address: connection.peer.address, duration_ms: Math.round(performance.now() - startedAt) },
    'request',
  );
}

export async function openFront(
  state: State,
  core: CoreServices,
  log: Log,
  ports?: Ports,
  history = new CredentialHistory(),
): Promise<Fronts> {
  const { config } = state;
  await loadUndici();
  const connections = new Set<Connection>();
  const meter = config['metrics-port'] ? createMeter(connections) : undefined;
  const verbose = config.verbose || config.log.level === 'debug';
  const replicaOf = async (upstream: UpstreamConfig, index: number): Promise<Replica> => {
    const target = await targetOf(upstream);
    const connect = connector(target);
    return new Replica(index, upstream, core.findServer, (watch) => {
      const dial: Dial = { connect: (intake) => watch(connect(intake)) };
      const probe: Probe = async (couldHelp) => (couldHelp || config.workers > 1) && core.probe(index);
      const pool = new UpstreamPool(dial, upstream['idle-timeout'], probe);
      return new Relay(pool, gateReplies(target, upstream, log));
    });
  };
  const replicas = new Replicas(config['behind-envoy'] ? [] : await Promise.all(upstreamsOf(config).map(replicaOf)));
  let context: Context = {
    ...{ state, core, log, meter, replicas },
    rules: await compileRules(config, history, log),
    modelLists: new ModelLists(replicas),
    // The same in every worker, and new at each start.
    salter: createSalter(Buffer.from(hkdfSync('sha256', state.hpke.privateKey, '', 'teegate cache salt', 32))),
    findRoute: routeFinder(config),
    serveInner(inner, onAdmitted) {
      inner.onClose(() => forget(inner.connection));
      serve(inner, onAdmitted);
    },
  };

  function serve(exchange: Exchange, onAdmitted?: () => void): void {
    const request = new GateRequest(exchange, context, onAdmitted);
    // A proof of this very connection is of no use unless a request may follow it.
    if (context.state.leaving && !asksForBoundProof(exchange)) exchange.connection.drain();
    exchange.onClose(() => {
      if (request.answeredBy === 'inner request') return;
      meter?.finished(exchange, request.answeredBy === 'gate');
      if (verbose) logRequest(request);
    });
    run(STEPS, request);
  }

  function forget(connection: Client): void {
    for (const { relay } of replicas.all) relay.forget(connection);
  }

  const { accept, close: closeConnections } = createHttpServer(
    config.limits,
    { request: serve, closed: forget },
    sweepInterval(config),
    connections,
  );

  const webSockets = watchWebSockets(connections, () => context);

  const answersChallenges = config.domain.length > 0 && config.acme.challenge === 'tls-alpn-01';
  if (answersChallenges) await loadX509();
  const findChallenge = async (domain: string): Promise<string | undefined> =>
    config.domain.includes(domain) ? core.challenge(`tls-alpn-01:${domain}`) : undefined;
  const main = new Listener({
    config,
    accept,
    plain: config['behind-envoy'],
    ...(answersChallenges && { findChallenge }),
  });
  const mtlsPort = ports?.mtls ?? config.mtls['listen-port'];
  const mtls = mtlsPort === undefined ? undefined : new Listener({ config, accept });

  let staged: Rules | undefined;
  async function stage(wanted: Config | null): Promise<void> {
    staged?.credentials?.close();
    staged = undefined;
    if (wanted) staged = await compileRules(wanted, history, log);
  }

  async function update(next: State): Promise<void> {
    let { rules } = context;
    if (next.reloads !== context.state.reloads) {
      // A worker that started in the middle of a reload has nothing staged.
      rules = staged ?? (await compileRules(next.config, history, log));
      staged = undefined;
      context.rules.credentials?.close();
    }
    context = { ...context, state: next, rules };
    webSockets.review();
    // Clients move to other gates as their replies end, and none finds its connection closed under a request.
    if (next.leaving) for (const connection of connections) if (connection.exchanges.length > 0) connection.drain();
    if (next.public) main.present(next.public);
    if (next.private) mtls?.present(next.private);
  }

  async function close(deadlineMs: number): Promise<void> {
    main.close();
    mtls?.close();
    await closeConnections(deadlineMs);
    webSockets.close();
    for (const replica of replicas.all) replica.close();
    context.rules.credentials?.close();
  }

  try {
    await update(state);
    checkBuild();
    const bound = {
      main: await main.listen(ports?.main ?? config['listen-port']),
      mtls: await mtls?.listen(mtlsPort ?? 0),
    };
    return {
      ports: bound,
      stage,
      update,
      close,
      makeRoom: (index) => replicas.all[index]?.relay.makeRoom(),
      count: () => 1,
      metrics: async () => (meter ? [await meter.read()] : []),
    };
  } catch (error) {
    await close(0);
    throw error;
  }
}
