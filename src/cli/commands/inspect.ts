import type { Command } from 'commander';
import { toHex } from '../../util/bytes.ts';
import { UsageError } from '../../util/errors.ts';
import { VerificationError } from '../../verify/errors.ts';
import { parseInput } from '../../verify/input/recognise.ts';
import { inspect } from '../../verify/inspect.ts';
import { embeddedChain, pckOf } from '../../verify/intel/pck.ts';
import { readEvidenceFile } from '../flags/files.ts';
import { print, printJson, table } from '../output/print.ts';

const HELP = `
Fields have the names that a policy's validation_rules use.

Examples:
  teegate inspect report.bin
  teegate inspect quote.bin --oid 1.2.840.113741.1.13.1.2.17`;

function flatten(value: unknown, path: string): string[][] {
  if (value === undefined) return [];
  if (typeof value !== 'object' || value === null) return [[path, String(value)]];
  return Object.entries(value).flatMap(([name, member]) => flatten(member, path ? `${path}.${name}` : name));
}

async function lookUp(bytes: Uint8Array, oid: string): Promise<Record<string, string>> {
  const { cpu } = (await parseInput(bytes)).evidence;
  const [leaf] = (cpu?.vendor === 'intel' && embeddedChain(cpu.quote)) || [];
  if (!leaf) throw new UsageError('--oid needs an Intel quote that carries its PCK certificate');
  const value = pckOf(leaf).value(oid);
  if (!value) throw new Error(`the PCK certificate's SGX extension has no ${oid}`);
  return { [oid]: toHex(value) };
}

async function run(path: string, { json, oid }: { json?: boolean; oid?: string }): Promise<void> {
  try {
    const bytes = await readEvidenceFile(path);
    const fields = await (oid === undefined ? inspect(bytes) : lookUp(bytes, oid.trim()));
    if (json) printJson(fields);
    else print([...table(flatten(fields, ''), ''), '', 'Nothing above has been verified.'].join('\n'));
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    if (json) printJson({ error: { code: error.code, message: error.message } });
    throw new Error(`${error.message} (${error.code})`, { cause: error });
  }
}

export function define(command: Command): void {
  command
    .argument('<evidence>', 'a file in any supported form, or - for standard input')
    .option('--json', 'print the fields as JSON')
    .option('--oid <oid>', "print one value of the PCK certificate's SGX extension, in hex")
    .addHelpText('after', HELP)
    .action(run);
}
