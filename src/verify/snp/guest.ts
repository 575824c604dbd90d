/** What is asked of every SEV-SNP guest, whatever the policy. */
import { fail } from '../core/fail.ts';
import { fieldOf, setBits, unknownBits } from '../core/layout.ts';
import type { VerifyContext } from '../evidence.ts';
import { checkDebug } from '../policy/defaults.ts';
import { POLICY_BITS, type SnpReport, STRUCTURES } from './report.ts';

const ALWAYS_SET = 17;
const FIRST_FLAG = 16;

export async function checkGuest({ bytes, fields }: SnpReport, context: VerifyContext): Promise<void> {
  const { list, maxVmpl, ruled } = context;
  checkDebug(fields.policy.debug_allowed, context);
  await list.check('guest-policy', () => {
    const policy = fieldOf(bytes, STRUCTURES.policy);
    const unknown = unknownBits(policy, POLICY_BITS).filter((bit) => bit >= FIRST_FLAG && bit !== ALWAYS_SET);
    if (unknown.length > 0) fail('policy-violation', `the guest policy sets unknown bits: ${unknown.join(', ')}`);
    if (!setBits(policy).includes(ALWAYS_SET)) fail('policy-violation', 'the guest policy has bit 17 clear');
    if (!fields.policy.migrate_ma_allowed) return 'valid, with no migration agent';
    if (ruled.has('policy.migrate_ma_allowed')) return 'valid; a rule decides on the migration agent';
    return fail('policy-violation', 'the guest allows a migration agent, which can export its memory');
  });
  await list.check('vmpl', () => {
    if (fields.vmpl <= maxVmpl) return `requested at VMPL ${fields.vmpl}`;
    if (fields.vmpl > 3) fail('policy-violation', 'the report was requested by the host, not by the guest');
    return fail('policy-violation', `the report is from VMPL ${fields.vmpl}, above the limit of ${maxVmpl}`, {
      remedy: 'max-vmpl',
    });
  });
}
