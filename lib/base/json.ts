/** Parses JSON that may be missing or malformed. */

/** Returns undefined for anything that is not JSON. The parser's own error is not passed on, since it quotes the text. */
export function jsonOrUndefined(text: string | Buffer | undefined): unknown {
  try {
    return JSON.parse(`${text}`);
  } catch {
    return undefined;
  }
}
