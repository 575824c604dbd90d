/**
 * llhttp, the parser of `node:http`, in the strict WebAssembly build that undici ships. Node's own binding allocates for
 * each piece of a body, which is a tenth of what an event costs. undici does not document the file, so all use of it
 * is here.
 */
import { createRequire } from 'node:module';

/** Text comes in pieces, and a body in one piece for each read. `false` stops the parser. */
export interface ParseListener {
  onBegin(): void;
  onText(kind: 'reason' | 'name' | 'value', text: string): boolean;
  onHead(status: number, keepAlive: boolean): keyof typeof AFTER_HEAD;
  onBody(chunk: Buffer): void;
  onEnd(): void;
}

interface Exports {
  memory: { buffer: ArrayBuffer };
  malloc(size: number): number;
  llhttp_alloc(type: number): number;
  llhttp_free(state: number): void;
  llhttp_execute(state: number, at: number, size: number): number;
  llhttp_finish(state: number): number;
  llhttp_errno_name(errno: number): number;
}

declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: Exports };
};

export const MAX_READ_BYTES = 2 ** 16;
const TYPE_RESPONSE = 2;
const CONTINUE = 0;
const STOP = -1;
const AFTER_HEAD = { 'read body': CONTINUE, 'no body': 1, refuse: STOP };

/** Whose bytes are being parsed. */
let current: ParseListener | undefined;
/** The chunks of a body that this read has held so far, which are moved together over the framing between them. */
let [bodyStart, bodyEnd] = [0, 0];

function passBody(): void {
  if (bodyEnd === bodyStart) return;
  // A copy, since the next read is another client's.
  const body = Buffer.allocUnsafe(bodyEnd - bodyStart);
  body.set(new Uint8Array(memory, bodyStart, body.length));
  bodyStart = bodyEnd = 0;
  current?.onBody(body);
}

const textOf =
  (kind: 'reason' | 'name' | 'value') =>
  (_: number, at: number, size: number): number =>
    current?.onText(kind, view.toString('latin1', at, at + size)) ? CONTINUE : STOP;

const callbacks = {
  wasm_on_url: (): number => STOP,
  wasm_on_status: textOf('reason'),
  wasm_on_header_field: textOf('name'),
  wasm_on_header_value: textOf('value'),
  wasm_on_message_begin(): number {
    current?.onBegin();
    return CONTINUE;
  },
  wasm_on_headers_complete: (_: number, status: number, _upgrade: number, keepAlive: number): number =>
    AFTER_HEAD[current?.onHead(status, keepAlive === 1) ?? 'refuse'],
  wasm_on_body(_: number, at: number, size: number): number {
    if (bodyEnd === bodyStart) bodyStart = bodyEnd = at;
    else view.copyWithin(bodyEnd, at, at + size);
    bodyEnd += size;
    return CONTINUE;
  },
  wasm_on_message_complete(): number {
    passBody();
    current?.onEnd();
    return CONTINUE;
  },
};

const code: Uint8Array = createRequire(import.meta.url)('undici/lib/llhttp/llhttp-wasm.js');
const wasm: Exports = new WebAssembly.Instance(new WebAssembly.Module(code), { env: callbacks }).exports;
const input: number = wasm.malloc(MAX_READ_BYTES);
/** Kept beside `view`, so that each piece of a body needs no getter and no `subarray`. */
let memory: ArrayBuffer = wasm.memory.buffer;
let view: Buffer = Buffer.from(memory);

export function createState(): number {
  const state = wasm.llhttp_alloc(TYPE_RESPONSE);
  // Only this can grow the memory, which empties every earlier view of it.
  if (view.length === 0) {
    memory = wasm.memory.buffer;
    view = Buffer.from(memory);
  }
  return state;
}

export const freeState = (state: number): void => wasm.llhttp_free(state);

/** Parses one read, or without one the end of the connection. Returns the code of an error, if there is one. */
export function parse(state: number, listener: ParseListener, bytes?: Uint8Array): string | undefined {
  // Either would overwrite memory that is in use.
  if (current) return 'PARSER_BUSY';
  if (bytes && bytes.length > MAX_READ_BYTES) return 'READ_TOO_LARGE';
  current = listener;
  try {
    if (bytes) view.set(bytes, input);
    const errno = bytes ? wasm.llhttp_execute(state, input, bytes.length) : wasm.llhttp_finish(state);
    passBody();
    if (errno === 0) return undefined;
    const name = wasm.llhttp_errno_name(errno);
    return view.toString('latin1', name, view.indexOf(0, name));
  } finally {
    current = undefined;
    bodyStart = bodyEnd = 0;
  }
}
