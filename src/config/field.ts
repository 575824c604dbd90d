/** What every kind of value is made of: a function that parses it, or throws. */
import * as z from 'zod/mini';
import { messageOf } from '../util/errors.ts';
import { referredName } from './reference.ts';

export type Field<T> = z.ZodMiniType<T, unknown>;

export function field<T>(parse: (raw: unknown) => T): Field<T> {
  return z.transform((raw: unknown, { issues }) => {
    try {
      return parse(raw);
    } catch (error) {
      issues.push({ code: 'custom', message: messageOf(error), input: raw });
      return z.NEVER;
    }
  });
}

export function parseAs(kind: z.ZodMiniType, raw: unknown): unknown {
  const { data, error } = kind.safeParse(raw);
  if (error) throw new Error(error.issues[0]?.message);
  return data;
}

/** A value of this kind, or `secret:NAME`. */
export function orReference(kind: z.ZodMiniType): Field<unknown> {
  return field((raw) => (referredName(raw) ? String(raw).trim() : parseAs(kind, raw)));
}
