import type { KeyObject } from 'node:crypto';
import type { Command } from 'commander';
import { decodeJwt } from 'jose';
import type { Decision } from '../../access/caller.ts';
import { type Claims, PLAN_CLAIMS } from '../../access/claims.ts';
import { jwtId } from '../../access/jwt.ts';
import { type ApiKey, importPublicKey, isPlanKey, parseKey, planKeyId, verifyKey } from '../../access/keys.ts';
import { verifyPlanKey } from '../../access/plan-keys.ts';
import { claimsFor, createSigner, type IssueOptions, issueKey, serializeSigner } from '../../access/signer.ts';
import { signerKey } from '../../config/fields.ts';
import { readText } from '../../disk/read.ts';
import { writeAtomic } from '../../disk/write.ts';
import { codeOf, messageOf, readingFrom, UsageError } from '../../util/errors.ts';
import { printable } from '../../util/text.ts';
import { parseDuration } from '../../util/units.ts';
import { repeatable } from '../flags/parsers.ts';
import { readSignerFile } from '../flags/secrets.ts';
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

function claimsOf(token: string): Claims {
  return readingFrom('not a JWT', () => decodeJwt(token));
}

/** Reads a signed key of either form, without verifying it. */
function readKey(text: string): Pick<ApiKey, 'id' | 'issuedAt' | 'expiresAt'> & { claims?: Claims } {
  if (isPlanKey(text)) {
    const claims = claimsOf(text);
    const [issuedAt = 0, expiresAt = 0] = [claims.iat, claims.exp].map((time) => Math.max(0, 1000 * Number(time) || 0));
    return { id: planKeyId(text), issuedAt, expiresAt, claims };
  }
  const key = parseKey(text);
  if (key) return key;
  throw new UsageError(`expected an API key of 128 base64url characters, or a JWT; found ${text.length} characters`);
}

/** An empty or mistyped number must not pass for 0. */
const toNumber = (typed: string): number =>
  /^\d[\d_]*(\.\d+)?(e\d+)?$/i.test(typed) ? Number(typed.replaceAll('_', '')) : Number.NaN;

function toModels(typed: string, earlier: string[] = []): string[] {
  const names = typed.split(',').map((name) => name.trim());
  if (names.includes('')) throw new UsageError('--models: expected names with commas between them');
  return [...earlier, ...names];
}

type IssueFlags = { signer: string; validity?: string; count: string; json?: boolean };

async function issue(flags: IssueFlags & IssueOptions): Promise<void> {
  const { signer: file, validity, count: _, json, ...plan } = flags;
  claimsFor(plan, (option) => `--${option.replace(/[A-Z]/g, '-$&').toLowerCase()}`);
  const count = /^\d+$/.test(flags.count) ? Number(flags.count) : 0;
  if (count < 1 || count > MAX_COUNT)
    throw new UsageError(`--count: expected 1 to ${MAX_COUNT}, found "${flags.count}"`);
  const validityMs = validity === undefined ? undefined : (parseDuration(validity) ?? 0);
  if (validityMs !== undefined && validityMs < 1000) {
    throw new UsageError(`--validity: expected a second or more, such as 12h or 30d, found "${validity}"`);
  }
  const signer = await readSignerFile(file);
  for (let issued = 0; issued < count; issued++) {
    const key = issueKey(signer, { ...plan, validitySeconds: validityMs && Math.floor(validityMs / 1000) });
    const read = json && readKey(key);
    print(read ? JSON.stringify({ key, id: read.id, expires_at: isoTime(read.expiresAt) }) : key);
  }
}

async function verify(text: string, signers: KeyObject[]): Promise<Decision | undefined> {
  const key = parseKey(text);
  if (key) return verifyKey(key, signers, Date.now());
  return verifyPlanKey(text, signers);
}

async function describeKey(text: string, publicKeys: string[]): Promise<Claims> {
  const { claims = {}, ...key } = readKey(text);
  const signers = publicKeys.map((typed) => {
    const { data, error } = signerKey.safeParse(typed);
    if (data === undefined) throw new UsageError(`--public-key: ${error?.issues[0]?.message}`);
    return importPublicKey(data);
  });
  const decision = await verify(text, signers);
  const signature = signers.length === 0 ? 'not checked' : decision ? 'valid' : 'invalid';
  const status =
    key.expiresAt <= Date.now() ? 'expired' : decision && 'denied' in decision ? 'not yet valid' : 'current';
  if (signature === 'invalid' || status !== 'current') process.exitCode = 1;
  const plan = Object.fromEntries(PLAN_CLAIMS.map((name) => [name === 'sub' ? 'customer' : name, claims[name]]));
  const dates = { issued_at: isoTime(key.issuedAt), expires_at: isoTime(key.expiresAt) };
  return { id: key.id, ...plan, ...dates, status, signature };
}

function describeToken(text: string): Claims {
  const claims = claimsOf(text);
  const [issuer, subject] = [claims.iss, claims.sub].map((claim) => (claim === undefined ? claim : String(claim)));
  return { id: jwtId(claims), issuer, subject, signature: 'not checked' };
}

async function inspect(
  argument: string,
  { publicKey = [], json }: { publicKey?: string[]; json?: boolean },
): Promise<void> {
  const text = (argument === '-' ? await readText('-', MAX_FILE_BYTES) : argument).replace(/^\s*bearer\s|\s/gi, '');
  const fields = text.includes('.') && !isPlanKey(text) ? describeToken(text) : await describeKey(text, publicKey);
  if (json) return printJson(fields);
  const shown = Object.entries(fields).filter(([, value]) => value !== undefined);
  const width = Math.max(11, ...shown.map(([name]) => name.length));
  for (const [name, value] of shown) print(`${name.padEnd(width)} ${printable(String(value))}`);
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
    .option('--customer <name>', "whose key it is; a customer's keys share limits and budgets")
    .option('--models <names>', 'the only models that it may use, with commas between them', toModels)
    .option('--rate-limit <n>', 'requests a second', toNumber)
    .option('--tokens-per-minute <n>', 'its budget for a minute', toNumber)
    .option('--tokens-per-day <n>', 'its budget for a day', toNumber)
    .option('--tokens-per-month <n>', 'its budget for a calendar month in UTC', toNumber)
    .option('-n, --count <n>', 'how many', '1')
    .option('--json', 'print each key with its id and expiry, as a line of JSON')
    .addHelpText(
      'after',
      example('issue --signer signer.json --validity 90d --customer acme --tokens-per-month 5000000'),
    )
    .action(issue);
  command
    .command('inspect')
    .description("Print a key's id, plan and dates; exit with 1 if it has expired or is not the signer's")
    .argument('<key>', 'an API key or a JWT, or - for standard input')
    .option('--public-key <key>', 'a signer to check it against (repeatable)', repeatable)
    .option('--json', 'print JSON')
    // One key in 64 begins with a dash.
    .allowUnknownOption()
    .addHelpText('after', example('inspect "$KEY" --public-key "$SIGNER"'))
    .action(inspect);
}
