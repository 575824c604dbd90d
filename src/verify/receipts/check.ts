/** Ties a saved receipt to its evidence and its bodies, and chooses the times as of which that evidence is judged. */
import type { Receipt } from '../../protocol/receipts.ts';
import { concat } from '../../util/bytes.ts';
import type { Checklist } from '../checklist.ts';
import { sha256Hex } from '../core/crypto.ts';
import { mismatch, violation } from '../core/fail.ts';
import { formatTime } from '../core/time.ts';
import { VerificationError } from '../errors.ts';
import type { VerifyContext } from '../evidence.ts';
import type { Input } from '../input/types.ts';
import type { ParsedOptions } from '../options.ts';
import { readRules } from '../policy/rules.ts';
import type { Bodies, VerifyResult } from '../types.ts';

export const BODIES = ['request', 'reply'] as const;

export function saltedHash(salt: Uint8Array, body: Uint8Array = new Uint8Array()): Promise<string> {
  return sha256Hex(concat(salt, body));
}

/** A client may have renewed its proof while the reply ran, so the evidence can be the later of the two. */
export function timeOf({ time }: Receipt, data: VerifyResult['data'], at: number): number {
  return Math.min(at, Math.max(Date.parse(time), Date.parse(String(data?.timestamp)) || 0));
}

/**
 * Current collateral is used if there is any. Months later and offline there is none, so the receipt's own is judged as of
 * the receipt's time. Firmware floors never go back with it: a host could choose a time before the bulletin.
 */
export async function atBestTime(
  { saved, data }: Input,
  settings: ParsedOptions,
  verify: (settings: ParsedOptions) => Promise<VerifyResult>,
): Promise<VerifyResult> {
  if (!saved?.signed) return verify(settings);
  const then = timeOf(saved.signed.receipt, data?.value, settings.at);
  const dated = { ...settings, floorsAt: settings.at, ageAt: then };
  return verify(dated).catch((error: unknown) => {
    const codes = error instanceof VerificationError ? error.faults.map(({ code }) => code) : [];
    const isStale = codes.includes('expired') || codes.includes('collateral-unavailable');
    if (!isStale || codes.includes('revoked') || codes.includes('tcb-rejected')) throw error;
    return verify({ ...dated, at: then });
  });
}

async function checkBodies(
  receipt: Receipt,
  salt: Uint8Array | undefined,
  bodies: Bodies,
  list: Checklist,
): Promise<void> {
  if (salt && (await saltedHash(salt)) !== receipt.salt_hash) {
    return list.fail('receipt-salt', 'binding-mismatch', "the salt is not this receipt's");
  }
  for (const name of BODIES) {
    const [check, body] = [`receipt-${name}`, bodies[name]];
    if (!body) list.skip(check, `the ${name} was not given`);
    else if (!salt) list.fail(check, 'binding-mismatch', `the receipt has no salt, so the ${name} cannot be checked`);
    else if ((await saltedHash(salt, body)) === receipt[`${name}_hash`]) list.pass(check, `these ${body.length} bytes`);
    else list.fail(check, 'binding-mismatch', `the ${name} is not the one that the receipt covers`);
  }
}

/** The key outlasts a reload, so the evidence may be of another config than the reply. */
async function checkConfig({ config_digest: digest }: Receipt, stated: unknown, context: VerifyContext): Promise<void> {
  const { list, policy } = context;
  const problem = `the gate answered under the config ${digest}, and the evidence is of another`;
  const isRuled = readRules(policy.validation_rules).some(({ field }) => field === 'data.config_digest');
  if (digest !== stated && !isRuled) list.skip('receipt-config', problem);
  else await list.check('receipt-config', () => (digest === stated ? "it is the evidence's" : violation(problem)));
}

/** `result.data` has been proven, if it is there. */
export async function checkReceipt(
  { saved }: Input,
  result: VerifyResult,
  bodies: Bodies | undefined,
  context: VerifyContext,
): Promise<void> {
  const { list, at, floorsAt = at } = context;
  if (!saved?.signed) {
    if (bodies?.request || bodies?.reply)
      list.fail('receipt', 'binding-mismatch', 'a request or a reply was given, but the input is not a receipt');
    return;
  }
  const { key, receipt, requireSigned } = saved.signed;
  const isSigned = await list.check('receipt', async () => {
    if (result.data?.receipt_key !== key) mismatch(`the evidence does not state the receipt's key, ${key}`);
    await requireSigned();
    return 'signed by the key that the evidence states';
  });
  if (!isSigned) return;
  result.receipt = receipt;
  await checkBodies(receipt, saved.salt, bodies ?? {}, list);
  await checkConfig(receipt, result.data?.config_digest, context);
  const judged = at === floorsAt ? '' : 'certificates and revocation lists are judged as of then, and ';
  list.skip(
    'receipt-time',
    `${receipt.time} is the host's word; ${judged}firmware floors apply as of ${formatTime(floorsAt)}`,
  );
}
