import { configFrom } from '../config/resolve.ts';
import type { Settings } from '../config/schema.ts';
import { messageOf } from '../util/errors.ts';
import type { Log } from '../util/log.ts';
import { checkOptions, tableOf } from '../util/options.ts';
import { createLog } from './lifecycle/log.ts';
import { runGate } from './lifecycle/start.ts';

/** The options of `startGate` that are not settings of the config file. */
export interface GateOptions {
  /** Run on a simulated TEE, whose evidence proves nothing. `true` means `snp`. */
  simulate?: boolean | 'snp' | 'tdx';
  /** A pino logger will do. By default, JSON lines go to standard error. */
  log?: Log;
}

/** A running gate, as `startGate` returns it. */
export interface Gate {
  /** The port in use, which `listen-port: 0` leaves to the system. */
  readonly port: number;
  readonly mtlsPort: number | undefined;
  /** Applies new keys, paths and limits without dropping a request. Bad settings reject and change nothing. */
  reload(settings: Settings): Promise<void>;
  /** Stops accepting, and lets open requests finish until `drain-timeout`. It rejects if a usage record is lost. */
  close(): Promise<void>;
}

/**
 * Starts a gate in this process, and resolves once it is listening. If a setting is `secret:NAME`, it is then locked.
 *
 * @example
 * ```js
 * const gate = await startGate({ 'upstream-port': 8000, paths: ['/v1/chat/completions'] });
 * console.log(`listening on port ${gate.port}`);
 * await gate.close();
 * ```
 *
 * @param settings The keys of the config file.
 * @param options Whether to simulate a TEE, and where to log.
 * @throws {UsageError} If a setting or an option is unknown or has a bad value.
 * @throws {Error} If there is no TEE and `simulate` is not set, the first attestation fails, or a port is in use.
 */
export async function startGate(settings: Settings, options: GateOptions = {}): Promise<Gate> {
  const { simulate, log } = checkOptions(options, tableOf(['simulate', 'log']));
  const config = await configFrom(settings);
  const output = log ?? createLog(config);
  const { ports, reload, close, failed } = await runGate(
    config,
    simulate === true ? 'snp' : simulate || undefined,
    output,
  );
  failed?.catch((error) => output.error({ error: messageOf(error) }, 'the gate was unlocked, but cannot start'));
  return {
    port: ports.main,
    get mtlsPort() {
      return ports.mtls;
    },
    reload: async (next) => reload(await configFrom(next)),
    close,
  };
}
