/**
 * A `multipart/form-data` body (RFC 7578). Parsers differ on all but its plain form, so what they are meant to ignore is
 * cut out, and what they could read in two ways is refused.
 */
import type { Work } from '../../util/turns.ts';
import { BadBody, type Fields, fold, MAX_NAMED, wrongType } from './fields.ts';
import { type Edit, Pieces } from './pieces.ts';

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
  /** Makes its head plain, if it is not. */
  edit: Edit | undefined;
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
  readonly #bytes: Pieces;
  readonly #delimiter: string;
  readonly #parts = new Map<string, Part[]>();
  readonly #changes = new Map<string, string | undefined>();
  /** They cut the preamble and the epilogue. */
  readonly #trims: Edit[] = [];
  fileBytes = 0;

  private constructor(bytes: Pieces, contentType: string) {
    this.#bytes = bytes;
    this.#delimiter = `--${boundaryOf(contentType)}`;
  }

  static *read(pieces: Buffer[], contentType: string): Work<FormFields> {
    const form = new FormFields(new Pieces(pieces), contentType);
    yield* form.#readParts();
    return form;
  }

  *#readParts(): Work {
    const bytes = this.#bytes;
    const { length } = this.#delimiter;
    const first = bytes.text(0, length) === this.#delimiter ? 0 : yield* this.#nextDelimiter(0);
    let start = first;
    for (let count = 0; bytes.text(start + length, start + length + 2) !== '--'; count++) {
      if (count === MAX_PARTS) throw new BadBody(`The form has over ${MAX_PARTS} parts.`);
      start = yield* this.#readPart(start);
      yield;
    }
    const end = start + length + 2;
    if ((yield* bytes.indexOf(this.#delimiter, end)) !== -1) throw malformed();
    this.#trims.push([0, first, '']);
    if (end < bytes.length) this.#trims.push([end, bytes.length, '\r\n']);
  }

  /** Some parsers take a bare line feed for the end of a line, and some do not. */
  *#nextDelimiter(from: number): Work<number> {
    const at = yield* this.#bytes.indexOf(`\n${this.#delimiter}`, from);
    if (at < 1 || this.#bytes.text(at - 1, at) !== '\r') throw malformed();
    return at + 1;
  }

  *#readPart(start: number): Work<number> {
    const bytes = this.#bytes;
    const from = start + this.#delimiter.length;
    const end = yield* this.#nextDelimiter(from);
    const content = from + bytes.window(from, from + MAX_HEAD_BYTES).indexOf('\r\n\r\n') + 4;
    if (content < from + 4 || end < content + 2) throw malformed();
    if ((yield* bytes.indexOf(`\r${this.#delimiter}`, from, end)) !== -1) throw malformed();
    const head = bytes.text(from, content - 4);
    const [padding = '', ...headers] = head.split('\r\n');
    const dispositions = headers.filter((header) => /^content-disposition:/i.test(header));
    const isOdd = headers.some((header) => !HEADER.test(header) || ENCODED.test(header));
    if (/[^ \t]/.test(padding) || dispositions.length !== 1 || isOdd) throw malformed();
    const { name, isFile } = readDisposition(dispositions[0] as string);
    const plain = ['', ...headers.filter((header) => header === dispositions[0] || KEPT_HEADER.test(header))].join(
      '\r\n',
    );
    const edit: Edit | undefined = plain === head ? undefined : [from, content - 4, Buffer.from(plain, 'latin1')];
    const folded = fold(name);
    const parts = this.#parts.get(folded) ?? [];
    parts.push({ start, content, end, isFile, isLowerCase: name === folded, edit });
    this.#parts.set(folded, parts);
    if (isFile) this.fileBytes += end - content;
    return end;
  }

  #find(name: string): Part | undefined {
    const [part, second] = this.#parts.get(name) ?? [];
    if (second || part?.isLowerCase === false) throw new BadBody(`"${name}" must be given once, in lower case.`);
    return part;
  }

  has(name: string): boolean {
    return this.#parts.has(name);
  }

  text(name: string): string | undefined {
    const part = this.#find(name);
    if (part && (part.isFile || part.end - part.content > MAX_TEXT_BYTES)) {
      throw wrongType(name, `a text field of under ${MAX_TEXT_BYTES} bytes`);
    }
    return part && this.#bytes.window(part.content, part.end - 2).toString();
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

  keep(isKept: (name: string) => boolean): string[] {
    const removed = [...this.#parts.keys()].filter((name) => !isKept(name));
    for (const name of removed) this.remove(name);
    return removed.slice(0, MAX_NAMED);
  }

  toBytes(): Work<Buffer[]> {
    const edits = [...this.#trims];
    for (const [name, parts] of this.#parts) {
      const isChanged = this.#changes.has(name);
      for (const { start, end, edit } of parts) {
        if (isChanged) edits.push([start, end, '']);
        else if (edit) edits.push(edit);
      }
    }
    for (const [name, value] of this.#changes) {
      const head = `${this.#delimiter}\r\nContent-Disposition: form-data; name="${name}"`;
      if (value !== undefined) edits.push([0, 0, `${head}\r\n\r\n${value}\r\n`]);
    }
    return this.#bytes.edited(edits);
  }
}
