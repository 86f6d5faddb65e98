/** Keeps old text from acting on the forge that it is written to, and keeps its references right. No I/O. */
import { changeProse } from "./markdown.ts";

/** U+2060 WORD JOINER does not show, and no forge reads a mention, a command or a reference across it. */
export const joiner = "\u2060";

export interface Escaping {
  /** Whether a line that starts with `/` may be a command. */
  hasQuickActions: boolean;
  /** Whether the text is on a pull request, where `fixes #1` closes an issue on the merge. */
  isOnPull: boolean;
  /** Returns how to write a reference such as `#1` or `!2` now. */
  reference(sign: string, number: number): string;
  /** Returns how to write a reference such as `acme/api#1` now, given its parts. */
  crossReference(repository: string, sign: string, number: number): string;
  /** Returns how to write an address now. */
  address(url: string): string;
}

/** The part of `Escaping` that depends on where the items are. */
export type Referring = Pick<Escaping, "reference" | "crossReference" | "address">;

/** Forges find no mention or reference inside an address. */
const address = /\bhttps?:\/\/[^\s<>()[\]"'`|]+|(?<=\]\()\/(?:(?![*_~]@)[^\s()])*(?=\))/;
/** Leaves out the `@` of an e-mail address. */
const mention =
  /(?<![a-z0-9])(?!(?<=\p{Script=Latin})@[\w-]+\.\w)(?:@|&commat;|&#0*64;|&#x0*40;)(?=[\w&\\-])/u;
/** A reference may start with a repository's path. */
const reference = /(?:(?<![\w./-])([\w.-]+(?:\/[\w.-]+)+)|(?<![\w&/#!]))([#!])(\d{1,9})\b/;
const closingKeyword =
  /\b(clos(?:e[sd]?|ing)|fix(?:e[sd]|ing)?|resolv(?:e[sd]?|ing)|implement(?:s|ed|ing)?|reopen(?:s|ed)?)(?=:?\s*(?:issues?\s+)?(?:[\w./-]{0,300}[#!]\d|GH-\d|\[|https?:))/gi;
const tokens = new RegExp(`(${address.source})|${reference.source}|${mention.source}`, "giu");

/** Leaves code as it is. Text that went through this once is not changed by a second time, but for its references. */
export function escapeMarkdown(markdown: string, how: Escaping): string {
  return changeProse(markdown, (prose, isLineStart) => {
    const text = escapeLine(prose, how);
    return how.hasQuickActions && isLineStart ? text.replace(/^\s*(?=\/)/, `$&${joiner}`) : text;
  });
}

/** For text that is not Markdown, such as a title. */
export function escapeLine(line: string, how: Omit<Escaping, "hasQuickActions">): string {
  const text = how.isOnPull ? line.replace(closingKeyword, `$1${joiner}`) : line;
  return text.replace(tokens, (token, url?: string, path?: string, sign?: string, digits?: string) => {
    if (url) return how.address(url);
    if (!sign) return token + joiner;
    const number = Number(digits);
    const now = path ? how.crossReference(path, sign, number) : how.reference(sign, number);
    return now === `${path ?? ""}${sign}${number}` ? token : now;
  });
}

/** Returns at least as many bytes as text takes once it is escaped and its links to files are replaced. */
export function escapedBytes(text: string): number {
  const matches = (pattern: RegExp): number => text.match(pattern)?.length ?? 0;
  return (
    Buffer.byteLength(text) +
    3 * matches(/[@&/[]|GH-/gi) +
    12 * matches(/[#!]\d/g) +
    200 * matches(/(attachments|uploads|assets|files)\/|user-images\./g)
  );
}

/** Returns outside text as a code span, in which nothing is markup. */
export function codeSpan(text: string): string {
  const line = text.replace(/\p{Cc}/gu, " ") || " ";
  const fence = "`".repeat(longestBackticks(line) + 1);
  return line.includes("`") ? `${fence} ${line} ${fence}` : fence + line + fence;
}

export function codeBlock(text: string, language: string): string {
  const fence = "`".repeat(Math.max(3, longestBackticks(text) + 1));
  return `${fence}${language}\n${text}\n${fence}`;
}

function longestBackticks(text: string): number {
  return (text.match(/`+/g) ?? []).reduce((longest, run) => Math.max(longest, run.length), 0);
}
