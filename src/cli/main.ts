#!/usr/bin/env node
/** Finds the command that was asked for, runs it, and turns its error into an exit status. */
import { Command, CommanderError } from 'commander';
import { VERSION } from '../disk/package.ts';
import { codeOf, messageOf, UsageError } from '../util/errors.ts';
import { printable } from '../util/text.ts';
import { print } from './output/print.ts';

interface CommandEntry {
  summary: string;
  /** The module adds the command's flags, help and action. */
  load(): Promise<{ define(command: Command): void }>;
}

const COMMANDS: Record<string, CommandEntry> = {
  // The gate
  serve: { summary: 'Run the gate (the default command)', load: () => import('./commands/serve.ts') },
  check: { summary: 'Validate a config file', load: () => import('./commands/check.ts') },
  unlock: { summary: 'Verify a locked gate and give it its secrets', load: () => import('./commands/unlock.ts') },
  demo: { summary: 'Run a gate, a simulated TEE and a small chat upstream', load: () => import('./commands/demo.ts') },
  keys: { summary: 'Make signers; issue and inspect API keys', load: () => import('./commands/keys.ts') },
  // Evidence
  verify: { summary: 'Verify evidence, or a live server', load: () => import('./commands/verify.ts') },
  inspect: {
    summary: 'Print every field of evidence without verifying it',
    load: () => import('./commands/inspect.ts'),
  },
  collateral: {
    summary: 'Fetch certificates, CRLs and TCB info for offline use',
    load: () => import('./commands/collateral.ts'),
  },
  // This machine
  detect: { summary: "Name this machine's TEE", load: () => import('./commands/detect.ts') },
  attest: { summary: 'Write evidence from this machine', load: () => import('./commands/attest.ts') },
  doctor: { summary: "Test this machine's device from end to end", load: () => import('./commands/doctor.ts') },
  // Clients
  connect: { summary: 'Open a local HTTP port to a verified gate', load: () => import('./commands/connect.ts') },
  // Trust
  measure: { summary: 'Compute the values to pin from an image', load: () => import('./commands/measure.ts') },
  endorsement: {
    summary: 'Write golden values, or check a Sigstore signature',
    load: () => import('./commands/endorsement.ts'),
  },
  witness: {
    summary: 'Make, verify and keep signed records of what URLs served',
    load: () => import('./commands/witness.ts'),
  },
};

function exitStatus(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (error instanceof UsageError) return 2;
  return codeOf(error) === 'collateral-unavailable' ? 3 : 1;
}

/** `teegate -c FILE` means `teegate serve -c FILE`. */
function withDefaultCommand(args: string[]): string[] {
  const [first = '-'] = args;
  return first.startsWith('-') && !['-h', '--help', '-V', '--version'].includes(first) ? ['serve', ...args] : args;
}

async function run(args: string[]): Promise<void> {
  const program = new Command('teegate').version(VERSION).exitOverride().enablePositionalOptions();
  program.configureOutput({ writeOut: (text) => print(text.replace(/\n$/, '')) });
  program.addHelpText('after', '\nExamples:\n  teegate demo\n  teegate -c config.yaml');
  const asked = args[0] === 'help' ? args[1] : args[0];
  for (const [name, { summary, load }] of Object.entries(COMMANDS)) {
    const command = program.command(name).description(summary);
    if (name === asked) (await load()).define(command);
  }
  await program.parseAsync(args, { from: 'user' });
}

function report(error: unknown): void {
  if (!(error instanceof CommanderError)) {
    console.error(`teegate: ${messageOf(error).split('\n').map(printable).join('\n')}`);
  }
  process.exitCode = exitStatus(error);
}

/** A command that still waits when nothing is left to run has not succeeded. 13 is Node's status for that. */
function failUnfinished(): void {
  console.error('teegate: the command stopped before it had finished');
  process.exitCode ||= 13;
}

process.once('beforeExit', failUnfinished);
void run(withDefaultCommand(process.argv.slice(2)))
  .catch(report)
  .then(() => process.off('beforeExit', failUnfinished));
