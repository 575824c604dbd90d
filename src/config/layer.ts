/** One source of settings: a file, the environment, flags or a program. */
export interface ConfigLayer {
  values: Record<string, unknown>;
  /** Where this layer sets the value at `path`, such as `shim.yml:4`, if it does. */
  locate(path: PropertyKey[]): string | undefined;
  /** What its relative paths are relative to. */
  folder?: string;
}

/** Such as `domain:` with nothing after it. */
export function isEmpty(value: unknown): boolean {
  return value === undefined || value === null || (typeof value === 'string' && value.trim() === '');
}

/** An empty value, list or mapping. */
export function holdsNothing(value: unknown): boolean {
  return isEmpty(value) || (typeof value === 'object' && Object.keys(value as object).length === 0);
}

export function valueAt(values: unknown, path: PropertyKey[]): unknown {
  return path.reduce((inner, key) => (inner as Record<PropertyKey, unknown> | undefined)?.[key], values);
}

/** Changes the object that holds the value, which must exist. */
export function setAt(values: unknown, path: string[], value: unknown): void {
  Object.assign(valueAt(values, path.slice(0, -1)) as object, { [String(path.at(-1))]: value });
}

export function setValue(values: Record<string, unknown>, name: string, value: unknown): void {
  const [outer = '', inner] = name.split('.');
  values[outer] = inner === undefined ? value : { ...(values[outer] as object), [inner]: value };
}

/** A layer of single settings, each with its dotted name and the place that it came from. */
export function layerOf(entries: { name: string; value: unknown; place: string }[], folder?: string): ConfigLayer {
  const values: Record<string, unknown> = {};
  for (const { name, value } of entries) setValue(values, name, value);
  const locate = (path: PropertyKey[]): string | undefined =>
    entries.findLast(({ name }) => `${path.join('.')}.`.startsWith(`${name}.`))?.place;
  return { values, locate, folder };
}
