/** Events, and the registers that they add up to (TCG PC Client Platform Firmware Profile). */
import { createHash } from 'node:crypto';
import { type Source, whole } from './source.ts';

export type Bank = 'sha256' | 'sha384';

/** One thing that a boot measures into a register. */
export interface MeasuredEvent {
  /** What is measured, in words. */
  name: string;
  /** In hex. */
  digest: string;
}

export function hash(bank: Bank, content: Source | Uint8Array | string): Buffer {
  const hasher = createHash(bank);
  const pieces = typeof content === 'string' || content instanceof Uint8Array ? [content] : whole(content);
  for (const piece of pieces) hasher.update(piece);
  return hasher.digest();
}

export function event(bank: Bank, name: string, content: Source | Uint8Array | string): MeasuredEvent {
  return { name, digest: hash(bank, content).toString('hex') };
}

/** An event whose content is its own text. */
export function action(bank: Bank, text: string): MeasuredEvent {
  return event(bank, `the text "${text}"`, text);
}

/** The firmware closes each of its registers with this event. */
export function separator(bank: Bank): MeasuredEvent {
  return event(bank, 'the separator', Buffer.alloc(4));
}

/** What the firmware measures as it turns to its first boot option. */
export function bootAttempt(bank: Bank): MeasuredEvent[] {
  return [action(bank, 'Calling EFI Application from Boot Option'), separator(bank)];
}

/** The register's value in hex, after these events. */
export function extend(bank: Bank, events: Pick<MeasuredEvent, 'digest'>[]): string {
  const zeros = '0'.repeat(bank === 'sha256' ? 64 : 96);
  return events.reduce((value, { digest }) => hash(bank, Buffer.from(value + digest, 'hex')).toString('hex'), zeros);
}
