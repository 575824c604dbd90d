/** The forms in which other projects and services hand out evidence. */

import { TINFOIL, TINFOIL_V3 } from '../../../tinfoil/names.ts';
import { readTinfoil } from '../../../tinfoil/verify/document.ts';
import { readTinfoilEarly } from '../../../tinfoil/verify/early.ts';
import { readTinfoilV3 } from '../../../tinfoil/verify/v3.ts';
import { isObject, type JsonObject } from '../../../util/object.ts';
import { malformed } from '../../core/fail.ts';
import type { ReadWrapper } from '../types.ts';
import { readCcf } from './ccf.ts';
import { readChutes } from './chutes.ts';
import { readConfigfsTsm } from './configfs-tsm.ts';
import { readDstack } from './dstack.ts';
import { readFlashbots } from './flashbots.ts';
import { readNearAi } from './near-ai.ts';
import { readOpensecret } from './opensecret.ts';
import { readTrustAuthority } from './trust-authority.ts';
import { readTrustee } from './trustee.ts';

interface Wrapper {
  name: string;
  /** It asks for as little as it can, so that a file which has lost a member is refused and not read as a laxer form. */
  recognises(json: JsonObject): boolean;
  read: ReadWrapper;
}

const isTinfoil = ({ format }: JsonObject): boolean => typeof format === 'string' && format.startsWith(`${TINFOIL}/`);
const isV3 = ({ format }: JsonObject): boolean => format === TINFOIL_V3;

const hasAny = (json: JsonObject, ...names: string[]): boolean => names.some((name) => name in json);
const isRelayedChutes = (json: JsonObject): boolean => json.attestation_type === 'chutes';
const isNear = (json: JsonObject): boolean =>
  hasAny(json, 'intel_quote', 'gateway_attestation', 'model_attestations', 'all_attestations') ||
  ('quote' in json && hasAny(json, 'signing_address', 'compose_manager_attestation'));

export const WRAPPERS: Wrapper[] = [
  {
    name: 'Tinfoil v1 and v2',
    recognises: (json) =>
      'enclaveAttestationReport' in json || (isTinfoil(json) ? !isV3(json) : 'format' in json && 'body' in json),
    read: readTinfoil,
  },
  {
    name: 'Tinfoil v3',
    recognises: (json) => isV3(json) && ('cpu_evidence' in json || !('cpu' in json)),
    read: readTinfoilV3,
  },
  {
    name: "Tinfoil's early v3",
    recognises: (json) => isV3(json) && 'cpu' in json,
    read: readTinfoilEarly,
  },
  {
    name: 'Trustee',
    recognises: (json) =>
      'verification_requests' in json ||
      isObject(json.attestation_report) ||
      ('report' in json && isObject(json.quote)),
    read: readTrustee,
  },
  {
    name: 'NEAR AI, Venice, RedPill and Phala',
    recognises: (json) => isNear(json) && !isRelayedChutes(json),
    read: readNearAi,
  },
  {
    name: 'Chutes',
    recognises: (json) =>
      isRelayedChutes(json) ||
      Array.isArray(json.evidence) ||
      ['quote', 'certificate', 'instance_id'].every((name) => name in json),
    read: readChutes,
  },
  {
    // Beside a quote of its own, `attestation` is a copy in a version that may be unknown, and the quote is read.
    name: 'dstack',
    recognises: (json) => typeof json.attestation === 'string' && !hasAny(json, 'quote', 'intel_quote'),
    read: readDstack,
  },
  {
    name: 'CCF and Azure Container Instances',
    recognises: (json) =>
      typeof json.evidence === 'string' && hasAny(json, 'endorsements', 'uvm_endorsements', 'endorsed_tcb'),
    read: readCcf,
  },
  {
    name: 'configfs-tsm',
    recognises: (json) => 'outblob' in json,
    read: readConfigfsTsm,
  },
  {
    name: 'Intel Trust Authority',
    recognises: ({ tdx }) => isObject(tdx) && 'quote' in tdx,
    read: readTrustAuthority,
  },
  {
    name: 'Flashbots',
    recognises: (json) => hasAny(json, 'tdx_quote_base64', 'hcl_report_base64'),
    read: readFlashbots,
  },
  {
    name: 'OpenSecret',
    recognises: (json) => 'attestation_document' in json,
    read: readOpensecret,
  },
];

export function findWrapper(json: JsonObject): Wrapper | undefined {
  const [wrapper, other] = WRAPPERS.filter(({ recognises }) => recognises(json));
  if (other) malformed(`the JSON has the members of two forms, those of ${wrapper?.name} and of ${other.name}`);
  return wrapper;
}
