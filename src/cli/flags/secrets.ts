/** The files that hold a signer and the owner's secrets. No error quotes them. */
import { type ApiKeySigner, parseSigner } from '../../access/signer.ts';
import { readText } from '../../disk/read.ts';
import { SECRET_NAME } from '../../protocol/names.ts';
import { messageOf, UsageError } from '../../util/errors.ts';
import { isObject } from '../../util/object.ts';
import { readYaml, type Yaml } from '../../util/yaml.ts';

const MAX_BYTES = 64 * 1024;
const QUOTE = 'put a value in single quotes if it has punctuation';

function parse(text: string, path: string): Yaml {
  try {
    return readYaml(text, path, { number: (_, typed) => typed });
  } catch (error) {
    // The parser's own words can hold part of a value.
    const line = /^:\d+/.exec(messageOf(error).slice(path.length)) ?? '';
    throw new UsageError(`${path}${line}: not valid YAML, or a name is set twice; ${QUOTE}`);
  }
}

export async function readSignerFile(path: string): Promise<ApiKeySigner> {
  return parseSigner(await readText(path, MAX_BYTES));
}

export async function readSecretsFile(path: string): Promise<Map<string, string>> {
  const { value, lineOf } = parse(await readText(path, MAX_BYTES), path);
  if (!isObject(value)) throw new UsageError(`${path}: expected lines such as "NAME: VALUE"`);
  const secrets = new Map<string, string>();
  for (const [name, secret] of Object.entries(value)) {
    const place = `${path}:${lineOf([name]) ?? 1}`;
    if (!SECRET_NAME.test(name))
      throw new UsageError(`${place}: expected a name of up to 64 letters, digits, "_", "." and "-"`);
    if (typeof secret !== 'string' || secret.trim() === '')
      throw new UsageError(`${place}: expected text that is not empty; ${QUOTE}`);
    secrets.set(name, secret);
  }
  return secrets;
}
