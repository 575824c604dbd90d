/** GPU evidence that a service puts beside its CPU's evidence. */
import { listEvidence } from '../nvidia/verify.ts';
import { CARRIED_LISTS } from './devices.ts';
import type { Members } from './members.ts';
import type { CarriedGpus } from './types.ts';

const isEmpty = (value: unknown): boolean => value === '' || (Array.isArray(value) && value.length === 0);

/** `names` are the members that may hold devices. `nonce` is the one that the service gives its devices, if known. */
export function readCarried(members: Members, nonce?: Uint8Array, names = CARRIED_LISTS): CarriedGpus | undefined {
  const object = members.take(...names);
  const present = names.filter((name) => members.has(name) && !isEmpty(object[name]));
  if (present.length === 0) return undefined;
  return {
    members: present.map((name) => members.pathOf(name)),
    nonce,
    evidence: async () => listEvidence(present.map((name) => object[name])),
  };
}
