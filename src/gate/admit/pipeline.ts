/** What happens to a request, in order. `runner.ts` says what a step may do. */
import { checkKey, checkPath, limitRate, reportAdmitted } from './access.ts';
import { findBudget, openAccount } from './inference/account.ts';
import { awaitReplica, findModel, followStoredResponse, leaveOutUnhealthy } from './inference/placement.ts';
import { prepare } from './inference/prepare.ts';
import { readFields } from './inference/reading.ts';
import { beginReceipt, readAsk } from './inference/receipt.ts';
import { awaitServer, checkFraming, checkRoute, listModels, receiveWhole, streamUnread } from './inference/route.ts';
import { send } from './inference/send.ts';
import {
  checkOrigin,
  openSealed,
  readPath,
  refuseTrace,
  requireUpstream,
  requireVerified,
  serveOwnRoute,
} from './opening.ts';
import type { Step } from './runner.ts';

export const STEPS: Step[] = [
  // Is it for the upstream?
  readPath,
  serveOwnRoute,
  requireUpstream,
  refuseTrace,
  checkOrigin,
  openSealed,
  requireVerified,
  // May this caller make it?
  checkKey,
  checkPath,
  limitRate,
  reportAdmitted,
  readAsk,
  findBudget,
  // What is it to this server? A request whose body need not be read ends at `streamUnread`.
  listModels,
  awaitServer,
  checkRoute,
  checkFraming,
  streamUnread,
  receiveWhole,
  beginReceipt,
  readFields,
  // Which replica gets it, in what form, and who pays?
  findModel,
  followStoredResponse,
  leaveOutUnhealthy,
  awaitReplica,
  prepare,
  openAccount,
  send,
];
