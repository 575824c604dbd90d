/**
 * A `multipart/form-data` body (RFC 7578). Parsers differ on all but its plain form, so what they are meant to ignore is
 * cut out, and what they could read in two ways is refused.
 */
import { applyEdits, BadBody, type Edit, type Fields, fold, wrongType } from './fields.ts';

const MAX_PARTS = 1000;
const MAX_HEAD_BYTES = 4096;
const MAX_TEXT_BYTES = 4096;
const TYPE =
  /^multipart\/form-data(?:\s*;\s*[\w-]+=(?:[\w.+/-]+|"[\w.+/ -]*"))*?\s*;\s*boundary=(?:([\w'()+./:=?-]{1,70})|"([\w'()+,./:=? -]{1,70})")\s*(?:;|$)/i;
const LIKE_A_BOUNDARY = /(?:;|\s)boundary\s*[*=]/gi;
const OTHER_CHARSET = /charset\s*=(?!"?(?:utf-8|iso-8859-1|us-ascii)"?\s*(?:;|$))/i;
const DISPOSITION = /^content-disposition:[ \t]*form-data[ \t]*(;[^\r\n]*)$/i;
const NAME = /;[ \t]*name=(?:([\w.[\]-]+)|"([^"\\;%]+)")[ \t]*(?=;|$)/i;
const LIKE_A_NAME = /(?<!file)name\s*[*=]/gi;
const FILE_NAME = /^;[ \t]*filename\*?=/i;
const PLAIN_FILE_NAME = /;[ \t]*filename="[^"\\;]*"(?=;|$)/i;
const HEADER = /^[\w-]+:[^\r\n]*$/;
const KEPT_HEADER = /^content-(type|length):/i;
const ENCODED = /^content-transfer-encoding:(?![ \t]*(binary|8bit|7bit)[ \t]*$)/i;

interface Part {
  /** Where its delimiter starts, where its content starts, and where the next delimiter does. */
  start: number;
  content: number;
  end: number;
  isFile: boolean;
  isLowerCase: boolean;
  /** Makes its head plain. */
  edits: Edit[];
}

const malformed = (): BadBody => new BadBody('The body is not a well-formed multipart form.');

function boundaryOf(contentType: string): string {
  const [, bare, quoted] = TYPE.exec(contentType) ?? [];
  const boundary = bare ?? quoted;
  if (boundary && contentType.match(LIKE_A_BOUNDARY)?.length === 1 && !OTHER_CHARSET.test(contentType)) return boundary;
  throw new BadBody('The Content-Type must be multipart/form-data with one boundary.');
}

function readDisposition(header: string): { name: string; isFile: boolean } {
  const [, parameters = ''] = DISPOSITION.exec(header) ?? [];
  const [, bare, quoted] = NAME.exec(parameters) ?? [];
  const name = bare ?? quoted;
  // Clients and parsers quote a file's name in different ways. That does no harm while it hides no second name.
  const file = parameters.replace(NAME, '');
  const names = parameters.replace(PLAIN_FILE_NAME, '').match(LIKE_A_NAME);
  if (!name || names?.length !== 1 || (file !== '' && !FILE_NAME.test(file))) throw malformed();
  return { name, isFile: file !== '' };
}

export class FormFields implements Fields {
  readonly #bytes: Buffer;
  readonly #delimiter: string;
  readonly #parts = new Map<string, Part[]>();
  readonly #changes = new Map<string, string | undefined>();
  /** They cut the preamble and the epilogue. */
  readonly #trims: Edit[];
  fileBytes = 0;

  constructor(bytes: Buffer, contentType: string) {
    this.#bytes = bytes;
    this.#delimiter = `--${boundaryOf(contentType)}`;
    const { length } = this.#delimiter;
    const first = bytes.toString('latin1', 0, length) === this.#delimiter ? 0 : this.#nextDelimiter(0);
    let start = first;
    for (let count = 0; bytes.toString('latin1', start + length, start + length + 2) !== '--'; count++) {
      if (count === MAX_PARTS) throw new BadBody(`The form has over ${MAX_PARTS} parts.`);
      start = this.#readPart(start);
    }
    const end = start + length + 2;
    if (bytes.includes(this.#delimiter, end, 'latin1')) throw malformed();
    this.#trims = [[0, first, '']];
    if (end < bytes.length) this.#trims.push([end, bytes.length, '\r\n']);
  }

  /** Some parsers take a bare line feed for the end of a line, and some do not. */
  #nextDelimiter(from: number): number {
    const at = this.#bytes.indexOf(`\n${this.#delimiter}`, from, 'latin1');
    if (at < 1 || this.#bytes[at - 1] !== 0x0d) throw malformed();
    return at + 1;
  }

  #readPart(start: number): number {
    const bytes = this.#bytes;
    const from = start + this.#delimiter.length;
    const end = this.#nextDelimiter(from);
    const content = from + bytes.subarray(from, from + MAX_HEAD_BYTES).indexOf('\r\n\r\n') + 4;
    if (content < from + 4 || end < content + 2) throw malformed();
    if (bytes.subarray(from, end).includes(`\r${this.#delimiter}`, 0, 'latin1')) throw malformed();
    const [padding = '', ...headers] = bytes.toString('latin1', from, content - 4).split('\r\n');
    const dispositions = headers.filter((header) => /^content-disposition:/i.test(header));
    const isOdd = headers.some((header) => !HEADER.test(header) || ENCODED.test(header));
    if (/[^ \t]/.test(padding) || dispositions.length !== 1 || isOdd) throw malformed();
    const { name, isFile } = readDisposition(dispositions[0] as string);
    const edits: Edit[] = [[from, from + padding.length, '']];
    let at = from + padding.length;
    for (const header of headers) {
      if (header !== dispositions[0] && !KEPT_HEADER.test(header)) edits.push([at, at + header.length + 2, '']);
      at += header.length + 2;
    }
    const part = { start, content, end, isFile, isLowerCase: name === fold(name), edits };
    this.#parts.set(fold(name), [...(this.#parts.get(fold(name)) ?? []), part]);
    if (isFile) this.fileBytes += end - content;
    return end;
  }

  #find(name: string): Part | undefined {
    const [part, second] = this.#parts.get(name) ?? [];
    if (second || part?.isLowerCase === false) throw new BadBody(`"${name}" must be given once, in lower case.`);
    return part;
  }

  names(): Iterable<string> {
    return this.#parts.keys();
  }

  has(name: string): boolean {
    return this.#parts.has(name);
  }

  text(name: string): string | undefined {
    const part = this.#find(name);
    if (part && (part.isFile || part.end - part.content > MAX_TEXT_BYTES)) {
      throw wrongType(name, `a text field of under ${MAX_TEXT_BYTES} bytes`);
    }
    return part && this.#bytes.toString('utf8', part.content, part.end - 2);
  }

  flag(name: string): boolean | undefined {
    const text = this.text(name)?.toLowerCase();
    if (text !== undefined && text !== 'true' && text !== 'false') throw wrongType(name, 'true or false');
    return text === undefined ? undefined : text === 'true';
  }

  integer(name: string): number | undefined {
    const text = this.text(name);
    if (text !== undefined && !/^-?\d{1,9}$/.test(text)) throw wrongType(name, 'a whole number of 32 bits');
    return text === undefined ? undefined : Number(text);
  }

  set(name: string, value: string | number | boolean): void {
    this.#find(name);
    this.#changes.set(name, String(value));
  }

  remove(name: string): void {
    if (this.has(name)) this.#changes.set(name, undefined);
  }

  toBytes(): Buffer[] {
    const edits = [...this.#trims];
    for (const [name, parts] of this.#parts) {
      const isChanged = this.#changes.has(name);
      for (const { start, end, edits: own } of parts) edits.push(...(isChanged ? [[start, end, ''] as Edit] : own));
    }
    for (const [name, value] of this.#changes) {
      const head = `${this.#delimiter}\r\nContent-Disposition: form-data; name="${name}"`;
      if (value !== undefined) edits.push([0, 0, `${head}\r\n\r\n${value}\r\n`]);
    }
    return applyEdits([this.#bytes], edits);
  }
}
