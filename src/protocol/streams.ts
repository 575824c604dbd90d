/** Streams of events, and how they end. The text is bytes as Latin-1. */
import { isObject, tryJson } from '../util/object.ts';

export type StreamFormat = 'sse' | 'ndjson';

/** The most of a final event, or of an unfinished line, that waits. */
export const MAX_WAITING_BYTES: number = 2 ** 20;

const MAY_BE_FINAL =
  /\[DONE\]|"(?:done|stop)": ?true|"error":|"type": ?"(?:message_stop|error|response\.[cif]|transcript)/;
const FINAL_TYPES = ['message_stop', 'response.completed', 'response.incomplete', 'transcript.text.done'];

/** `length` is the declared one, or negative. NDJSON of a declared length is a file, and must arrive as it is. */
export function formatOf(type: string, length: number): StreamFormat | undefined {
  if (/^text\/event-stream/i.test(type)) return 'sse';
  return length < 0 && /^application\/(x-)?(ndjson|jsonl)/i.test(type) ? 'ndjson' : undefined;
}

/** Whether an SDK stops reading at this line, and why. */
function endingOf(line: string): 'done' | 'error' | undefined {
  if (!MAY_BE_FINAL.test(line)) return undefined;
  const data = line.replace(/^data:/, '').trim();
  if (data === '[DONE]') return 'done';
  // The arguments of a tool's call may have members of the same names.
  const event = tryJson(data);
  if (!isObject(event)) return undefined;
  if (event.error || event.type === 'error' || event.type === 'response.failed') return 'error';
  return event.done === true || event.stop === true || FINAL_TYPES.includes(event.type as string) ? 'done' : undefined;
}

/** Of the last line before `end` that is neither blank nor a comment. */
function lastLine(text: string, end: number): { start: number; line: string } {
  for (let to = end; to > 0; ) {
    const start = to > 1 ? text.lastIndexOf('\n', to - 2) + 1 : 0;
    if (!':\r\n'.includes(text[start] as string)) return { start, line: text.slice(start, to) };
    to = start;
  }
  return { start: 0, line: '' };
}

/** Whether the text ends with the event by which a known API says that its answer is whole. */
export function endsWhole(text: string): boolean {
  return endingOf(lastLine(text, text.length).line) === 'done';
}

export function hasError(lines: string): boolean {
  return lines.split('\n').some((line) => endingOf(line) === 'error');
}

/** Passes a stream on as it comes, but for an unfinished line, and for a final event until something follows it. */
export class FinalEvent {
  waiting = '';
  readonly #keptBytes: number;

  /** `keptBytes` go on waiting when there is too much. */
  constructor(keptBytes = 0) {
    this.#keptBytes = keptBytes;
  }

  /** Returns what may be passed on. */
  pass(piece: string): string {
    const text = this.waiting + piece;
    const whole = piece.lastIndexOf('\n') + 1 || piece.lastIndexOf('\r') + 1;
    let cut = whole && this.waiting.length + whole;
    if (cut > 0) {
      const { start, line } = lastLine(text, cut);
      const before = endingOf(line) && lastLine(text, start);
      if (before) cut = before.line.startsWith('event:') ? before.start : start;
    }
    if (text.length - cut > MAX_WAITING_BYTES) cut = text.length - this.#keptBytes;
    this.waiting = cut === 0 ? text : text.slice(cut);
    return cut === 0 ? '' : text.slice(0, cut);
  }
}
