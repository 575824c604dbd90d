/** The whole config, put together from the tables in `settings/`. After a change there, run `npm run settings`. */

import * as z from 'zod/mini';
import { flatten, type Setting, shapeOf } from './setting.ts';
import { ATTESTATION } from './settings/attestation.ts';
import { CERTIFICATE } from './settings/certificate.ts';
import { CREDENTIALS } from './settings/credentials.ts';
import { LIMITS } from './settings/limits.ts';
import { PROCESS } from './settings/process.ts';
import { TRUST } from './settings/trust.ts';
import { UPSTREAM } from './settings/upstream.ts';

export const TABLE = { ...PROCESS, ...CERTIFICATE, ...UPSTREAM, ...CREDENTIALS, ...LIMITS, ...ATTESTATION, ...TRUST };

export const schema = z.strictObject(shapeOf(TABLE));

/** The effective settings. Durations are in milliseconds and sizes in bytes. */
export type Config = z.output<typeof schema>;

/** An entry of `upstreams`, or the single upstream, which takes any model. */
export type UpstreamConfig = Config['upstream'] & { models?: string[] };

/** Settings as a file or a program gives them: the keys of `config.example.yaml`. */
export type Settings = { [Key in keyof Config]?: unknown };

/** Each setting under its dotted name. */
export const SETTINGS: Map<string, Setting> = new Map(flatten(TABLE));
