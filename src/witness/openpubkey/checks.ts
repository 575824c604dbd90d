/** url-oracle's six checks, then what it leaves out: who ran the workflow, and when. */

import type { JsonObject } from '../../util/object.ts';
import { quoted } from '../../util/text.ts';
import type { Checklist } from '../../verify/checklist.ts';
import { fail, mismatch, violation } from '../../verify/core/fail.ts';
import { asCount, asString } from '../../verify/core/json.ts';
import { formatTime } from '../../verify/core/time.ts';
import { requireContent } from '../payload.ts';
import { type GithubProof, notesDigest, type WitnessRecord } from '../record.ts';
import type { Signatory, WitnessPolicy } from '../types.ts';
import { requireCommitment, requireIssued, requireMessage } from './token.ts';

function requireSigned({ payload, notes }: WitnessRecord, { message }: GithubProof): string {
  if (!message.content.equals(payload.digest)) mismatch('the payload is not the one that was signed');
  if (message.header.teegate !== (notes && notesDigest(notes).toString('base64url'))) {
    mismatch("the record's teegate member is not the one that was signed");
  }
  return 'the payload is the one that was signed';
}

function requireWorkflow({ job_workflow_ref: claim }: JsonObject, { workflowRefs }: WitnessPolicy): string {
  const ref = asString(claim, 'job_workflow_ref');
  if (workflowRefs.includes(ref)) return ref;
  if (workflowRefs.length > 0) violation(`the workflow is ${ref}, not ${workflowRefs.join(' or ')}`);
  return violation(
    'no workflow is pinned, and any workflow on GitHub can sign a record; ' +
      `if you trust this one, set EXPECTED_WORKFLOW_REF or pass --workflow-ref ${ref}`,
  );
}

function requireCommit(
  { job_workflow_sha: claim }: JsonObject,
  stated: string,
  { workflowShas }: WitnessPolicy,
): string {
  const sha = asString(claim, 'job_workflow_sha');
  if (sha !== stated) mismatch(`the workflow ran at ${sha}, but the payload says ${quoted(stated)}`);
  if (workflowShas.length > 0 && !workflowShas.includes(sha)) violation(`the commit ${sha} is not one of those pinned`);
  return sha;
}

/** Anyone can call a public reusable workflow, and on a runner of their own they can make it sign anything. */
function requireRunner(claims: JsonObject, { repository, allowSelfHosted }: WitnessPolicy): string {
  const { repository: caller = 'an unnamed repository', runner_environment: runner } = claims;
  if (repository !== undefined && String(caller).toLowerCase() !== repository.toLowerCase()) {
    violation(`the workflow was run by ${caller}, not ${repository}`);
  }
  if (runner !== undefined && runner !== 'github-hosted' && !allowSelfHosted) {
    violation(`the runner was ${runner}, so its owner could sign anything; accept that with --allow-self-hosted`);
  }
  return `${runner ?? 'an unstated kind of runner'}, for ${caller}`;
}

function requireTime({ iat }: JsonObject, stated: number): string {
  const issued = asCount(iat, 'iat') * 1000;
  if (issued !== stated) mismatch(`the token was not issued at ${formatTime(stated)}, as the payload says`);
  return `${formatTime(stated)}, by the issuer's clock`;
}

export async function checkGithub(
  record: WitnessRecord,
  proof: GithubProof,
  trust: WitnessPolicy,
  list: Checklist,
): Promise<Signatory> {
  const { token, message } = proof;
  const { claims } = token;
  const { issuer, find } = trust.keyring;
  let simulated = false;
  await list.check('pk-token', async () => {
    // Keys come from the issuer that the user trusts, never from one that a record names.
    if (claims.iss !== issuer) fail('untrusted-root', `the token's issuer is ${quoted(claims.iss)}, not ${issuer}`);
    requireCommitment(token);
    const key = requireIssued(token, await find(token.original.header.kid));
    simulated = key.simulated;
    return `issued by ${issuer}, with a key from ${key.origin}`;
  });
  await list.check('signed-message', () => {
    requireMessage(token, message);
    return "signed with the token's key";
  });
  await list.check('payload-digest', () => requireSigned(record, proof));
  await list.check('oracle-digest', () => requireContent(record.payload));
  const waived = trust.anySigner && trust.workflowRefs.length === 0;
  if (waived) list.skip('workflow-ref', 'no workflow is pinned');
  const pinned = !waived && (await list.check('workflow-ref', () => requireWorkflow(claims, trust)));
  await list.check('workflow-sha', () => requireCommit(claims, record.payload.commitSha, trust));
  await list.check('runner', () => requireRunner(claims, trust));
  await list.check('timestamp', () => requireTime(claims, record.payload.time));
  const identity = typeof claims.job_workflow_ref === 'string' ? claims.job_workflow_ref : undefined;
  return { signer: 'github', identity, pinned, simulated };
}
