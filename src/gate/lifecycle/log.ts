import type { Config } from '../../config/schema.ts';
import { type Log, silentLog } from '../../util/log.ts';
import { printable } from '../../util/text.ts';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;

function asText({ time, level, msg, ...fields }: { time: string; level: string; msg: string }): string {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  const details = given.map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  return printable(`${time} ${level.toUpperCase()} ${msg}${details.join('')}`);
}

/** One line for each event, on standard error. The JSON has pino's member names, so tools for pino can read it. */
export function createLog({ verbose, log }: Config): Log {
  const made = { ...silentLog };
  for (const level of LEVELS.slice(verbose ? 0 : LEVELS.indexOf(log.level))) {
    made[level] = (fields, msg) => {
      const event = { level, time: new Date().toISOString(), ...fields, msg };
      process.stderr.write(`${log.format === 'text' ? asText(event) : JSON.stringify(event)}\n`);
    };
  }
  return made;
}
