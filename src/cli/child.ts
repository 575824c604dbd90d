/** Runs a program that calls a gate through the local port of `teegate connect`. */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { isatty } from 'node:tty';
import { codeOf, messageOf } from '../util/errors.ts';
import { note } from './output/print.ts';

const IS_WINDOWS = process.platform === 'win32';
/** A terminal sends these to the program by itself, and many programs take a second one as an order to quit at once. */
const FROM_KEYS: NodeJS.Signals[] = ['SIGINT', IS_WINDOWS ? 'SIGBREAK' : 'SIGQUIT'];
/** Windows cannot send a signal to another process. */
const FROM_OTHERS: NodeJS.Signals[] = IS_WINDOWS ? [] : ['SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'];

/** The local port speaks plain HTTP, so a program that asked a proxy for it would hand that proxy its prompts. */
function exempting(host: string, list: string | undefined): string {
  if (list?.trim() === '*') return '*';
  return list ? `${list},${host}` : host;
}

function environmentFor(base: string, host: string): NodeJS.ProcessEnv {
  const { no_proxy, NO_PROXY } = process.env;
  return {
    ...process.env,
    OPENAI_BASE_URL: `${base}/v1`,
    // LangChain and LlamaIndex read this older name first.
    OPENAI_API_BASE: `${base}/v1`,
    ANTHROPIC_BASE_URL: base,
    // LangChain reads the one first, and LiteLLM the other.
    ANTHROPIC_API_URL: base,
    ANTHROPIC_API_BASE: base,
    OLLAMA_HOST: base,
    // LangChain uses these whatever NO_PROXY says.
    OPENAI_PROXY: undefined,
    ANTHROPIC_PROXY: undefined,
    no_proxy: exempting(host, no_proxy || NO_PROXY),
    NO_PROXY: exempting(host, NO_PROXY || no_proxy),
  };
}

/**
 * Node does not say who sent a signal. So a shell waits in our process group, and the function that is returned ends
 * it. That resolves to whether the shell, and so the program too, has had one of `FROM_KEYS` by itself.
 */
function watchGroup(): () => Promise<boolean> {
  if (IS_WINDOWS) return async () => true;
  const shell = spawn('/bin/sh', ['-c', 'trap "exit 1" INT QUIT; read line; exit 0'], {
    stdio: ['pipe', 'ignore', 'ignore'],
    env: {},
  });
  const wasSignalled = once(shell, 'exit').then(
    ([status]) => status !== 0,
    // An image may have no shell.
    () => [0, 1, 2].some((descriptor) => isatty(descriptor)),
  );
  return () => {
    shell.stdin?.destroy();
    return wasSignalled;
  };
}

/** `base` is the port's URL, and `host` its address. Resolves to the status that a shell would give. */
export async function runChild([program = '', ...args]: string[], base: string, host: string): Promise<number> {
  let child: ChildProcess | undefined;
  let askGroup = watchGroup();
  async function passOnce(signal: NodeJS.Signals): Promise<void> {
    const hasArrived = askGroup();
    askGroup = watchGroup();
    if (!(await hasArrived)) child?.kill(signal);
  }
  for (const signal of FROM_KEYS) process.on(signal, () => void passOnce(signal));
  for (const signal of FROM_OTHERS) process.on(signal, () => child?.kill(signal));
  try {
    child = spawn(program, args, { stdio: 'inherit', env: environmentFor(base, host) });
    await once(child, 'spawn');
  } catch (error) {
    const isMissing = codeOf(error) === 'ENOENT';
    note(`cannot run ${program}: ${isMissing ? 'there is no such program' : messageOf(error)}`);
    return isMissing ? 127 : 126;
  }
  child.on('error', (error) => note(`cannot signal ${program}: ${messageOf(error)}`));
  return new Promise((resolve) => {
    child.on('exit', (status, signal) => resolve(signal ? 128 + constants.signals[signal] : Number(status)));
  });
}
