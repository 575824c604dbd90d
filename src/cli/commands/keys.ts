import type { Command } from 'commander';
import { importPublicKey, parseKey, verifyKey } from '../../access/keys.ts';
import { createSigner, issueKey, parseSigner, serializeSigner } from '../../access/signer.ts';
import { readText } from '../../disk/read.ts';
import { writeAtomic } from '../../disk/write.ts';
import { codeOf, messageOf, UsageError } from '../../util/errors.ts';
import { printable } from '../../util/text.ts';
import { parseDuration } from '../../util/units.ts';
import { repeatable } from '../flags/parsers.ts';
import { print, printJson } from '../output/print.ts';

const MAX_FILE_BYTES = 64 * 1024;
const MAX_COUNT = 1_000_000;
/** The latest time that a `Date` can hold. */
const END_OF_TIME = 8.64e15;

const isoTime = (ms: number): string => new Date(Math.min(ms, END_OF_TIME)).toISOString().replace('.000', '');

async function newSigner({ out, json }: { out: string; json?: boolean }): Promise<void> {
  const signer = createSigner();
  await writeAtomic(out, serializeSigner(signer), { exclusive: true }).catch((error) => {
    const reasons: Record<string, string> = {
      EEXIST: 'it exists, and a signer is never overwritten',
      ENOENT: 'no such folder',
    };
    throw new UsageError(`cannot write ${out}: ${reasons[codeOf(error) ?? ''] ?? messageOf(error)}`);
  });
  if (json) return printJson({ public_key: signer.publicKey, file: out });
  console.error(
    `Wrote ${printable(out)}; keep it away from the gate. Its api-signer-public-key is on standard output.`,
  );
  print(signer.publicKey);
}

async function issue(flags: { signer: string; validity?: string; count: string; json?: boolean }): Promise<void> {
  const count = /^\d+$/.test(flags.count) ? Number(flags.count) : 0;
  if (count < 1 || count > MAX_COUNT)
    throw new UsageError(`--count: expected 1 to ${MAX_COUNT}, found "${flags.count}"`);
  const validityMs = flags.validity === undefined ? undefined : (parseDuration(flags.validity) ?? 0);
  if (validityMs !== undefined && validityMs < 1000) {
    throw new UsageError(`--validity: expected a second or more, such as 12h or 30d, found "${flags.validity}"`);
  }
  const signer = parseSigner(await readText(flags.signer, MAX_FILE_BYTES));
  for (let issued = 0; issued < count; issued++) {
    const key = issueKey(signer, { validitySeconds: validityMs && Math.floor(validityMs / 1000) });
    const { id, expiresAt = 0 } = parseKey(key) ?? {};
    print(flags.json ? JSON.stringify({ key, id, expires_at: isoTime(expiresAt) }) : key);
  }
}

async function describeKey(text: string, publicKeys: string[]): Promise<Record<string, string>> {
  const key = parseKey(text);
  if (!key)
    throw new UsageError(`expected an API key of 128 base64url characters, or a JWT; found ${text.length} characters`);
  const { signerKey } = await import('../../config/fields.ts');
  const signers = publicKeys.map((typed) => {
    const { data, error } = signerKey.safeParse(typed);
    if (data === undefined) throw new UsageError(`--public-key: ${error?.issues[0]?.message}`);
    return importPublicKey(data);
  });
  const decision = verifyKey(key, signers, Date.now());
  const signature = signers.length === 0 ? 'not checked' : decision ? 'valid' : 'invalid';
  const status =
    key.expiresAt <= Date.now() ? 'expired' : decision && 'denied' in decision ? 'not yet valid' : 'current';
  if (signature === 'invalid' || status !== 'current') process.exitCode = 1;
  return { id: key.id, issued_at: isoTime(key.issuedAt), expires_at: isoTime(key.expiresAt), status, signature };
}

async function describeToken(text: string): Promise<Record<string, string>> {
  const [{ decodeJwt }, { jwtId }] = await Promise.all([import('jose'), import('../../access/jwt.ts')]);
  try {
    const claims = decodeJwt(text);
    const named = Object.entries({ issuer: claims.iss, subject: claims.sub }).filter(
      ([, claim]) => claim !== undefined,
    );
    const shown = Object.fromEntries(named.map(([name, claim]) => [name, String(claim)]));
    return { id: jwtId(claims), ...shown, signature: 'not checked' };
  } catch (error) {
    throw new UsageError(`not a JWT: ${messageOf(error)}`);
  }
}

async function inspect(
  argument: string,
  { publicKey = [], json }: { publicKey?: string[]; json?: boolean },
): Promise<void> {
  const text = (argument === '-' ? await readText('-', MAX_FILE_BYTES) : argument).replace(/^\s*bearer\s|\s/gi, '');
  const fields = text.includes('.') ? await describeToken(text) : await describeKey(text, publicKey);
  if (json) return printJson(fields);
  for (const [name, value] of Object.entries(fields)) print(`${name.padEnd(11)} ${printable(value)}`);
}

export function define(command: Command): void {
  const example = (line: string): string => `\nExample:\n  teegate keys ${line}`;
  command.addHelpText('after', example('new-signer && teegate keys issue'));
  command
    .command('new-signer')
    .description('Make a signer, and print its public key')
    .option('-o, --out <file>', 'where to write it', 'signer.json')
    .option('--json', 'print JSON')
    .addHelpText('after', example('new-signer --out signer.json'))
    .action(newSigner);
  command
    .command('issue')
    .description('Issue API keys, one on each line')
    .option('-s, --signer <file>', "teegate's or sev-shim's signer file, or - for standard input", 'signer.json')
    .option('--validity <duration>', "how long a key works (default: 30d, or a sev-shim signer's own)")
    .option('-n, --count <n>', 'how many', '1')
    .option('--json', 'print each key with its id and expiry, as a line of JSON')
    .addHelpText('after', example('issue --signer signer.json --validity 90d'))
    .action(issue);
  command
    .command('inspect')
    .description("Print a key's id and dates; exit with 1 if it has expired or is not the signer's")
    .argument('<key>', 'an API key or a JWT, or - for standard input')
    .option('--public-key <key>', 'a signer to check it against (repeatable)', repeatable)
    .option('--json', 'print JSON')
    // One key in 64 begins with a dash.
    .allowUnknownOption()
    .addHelpText('after', example('inspect "$KEY" --public-key "$SIGNER"'))
    .action(inspect);
}
