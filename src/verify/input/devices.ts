/** Recognises NVIDIA's evidence. */
import type { JsonObject } from '../../util/object.ts';

export const MAX_DEVICES = 64;

/** The members that hold the list in nvattest's output, a request to NVIDIA's service, and Trustee's evidence. */
const OWN_LISTS = ['evidences', 'evidence_list', 'device_evidence_list'];
/** The members in which services put such a list beside their CPU's evidence. */
export const CARRIED_LISTS: string[] = ['nvidia_payload', 'gpu', 'nvswitch', 'device_evidence', 'gpu_evidence'];

export const DEVICE_LISTS: string[] = [...OWN_LISTS, ...CARRIED_LISTS];

/** A service's whole reply is not one: a pass for its GPUs alone would be taken for a pass of all that it holds. */
export function isDeviceList(object: JsonObject): boolean {
  const names = Object.keys(object);
  if (typeof object.evidence === 'string' && 'certificate' in object) return true;
  if (names.some((name) => OWN_LISTS.includes(name))) return true;
  return names.length > 0 && names.every((name) => CARRIED_LISTS.includes(name));
}

/** An SPDM version, then the code of GET_MEASUREMENTS or, from 1.2 on, of the GET_VERSION that comes first. */
export function isDeviceReport([version = 0, code]: Uint8Array): boolean {
  return version >> 4 === 1 && (code === 0xe0 || code === 0x84);
}
