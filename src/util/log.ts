type Write = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that teegate uses. Fields never hold a prompt, key or token. */
export interface Log {
  debug: Write;
  info: Write;
  warn: Write;
  error: Write;
}

const ignore: Write = () => {};

export const silentLog: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };
