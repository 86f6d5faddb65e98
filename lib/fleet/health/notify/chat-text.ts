/**
 * Words a notice for Slack and Mattermost, so that text from a forge can mention nobody and form no link.
 *
 * All such text goes in code, where Mattermost finds neither mentions nor links. That is not enough: both read
 * `<!channel>` and `<url|text>` even there, and Slack also makes links of URLs and host names. Slack's own escapes,
 * such as `&lt;`, would show as they are in Mattermost's code, so characters are replaced instead.
 */
import { inGroups } from "../../../base/groups.ts";
import { count, printable } from "../../../base/text.ts";

/** What one notice says. An `Alert` is one. */
export interface NoticeContent {
  kind: string;
  repository: string;
  summary: string;
  /** Lines of packvault's own words, and commands, which are indented. */
  advice: string;
}

/** A longer message is split, by Slack and by older Mattermost servers. */
export const maxTextLength = 3800;
const maxSummaryLength = 2000;
const maxLists = 5;

const lookAlikes: Record<string, string> = { "<": "‹", ">": "›", "`": "'" };
/** What starts a mention, an entity or a link. The archive's own file types are no top-level domains. */
const markup =
  /[@~#&](?=\S)|\](?=[([:])|(?<=\w):(?=\S)|[.。．｡](?!(?:git|pack|idx|types|json)(?![\p{L}\d-]))(?=\p{L})/gu;
/** A URL or a path that leads to one place only. Its host is from the configuration. */
const plainAddress = /^([a-z+\d]+:\/\/)?(\w+@)?([\w.-]+:)?[\w%+=,./-]+$/;

export function noticeText({ kind, repository, summary, advice }: NoticeContent): string {
  const title = `packvault: ${kind}: \`${nameText(repository)}\``;
  return [title, codeBlock(inert(summary, maxSummaryLength)), adviceText(advice)].join("\n");
}

/** Returns a few messages that name many repositories with the same kind of problem, and count any that do not fit. */
export function listTexts(kind: string, repositories: string[], advice: string): string[] {
  const title = `packvault: ${kind}: ${count(repositories.length, "repository", "repositories")}`;
  const ending = adviceText(advice);
  const names = repositories.map(nameText);
  // The last 100 characters are for the fences and the count.
  const lists = inGroups(
    names,
    (name) => name.length + 1,
    maxTextLength - title.length - ending.length - 100,
  );
  const shown = lists.slice(0, maxLists);
  const left = names.length - shown.flat().length;
  return shown.map((list, nth) => {
    const part = shown.length > 1 ? ` (part ${nth + 1} of ${shown.length})` : "";
    const more = left > 0 && list === shown.at(-1) ? [`and ${count(left, "other")}`] : [];
    return [title + part, codeBlock([...list, ...more].join("\n")), ending].join("\n");
  });
}

function adviceText(advice: string): string {
  return advice
    .split("\n")
    .map((line) => (line.startsWith(" ") ? codeBlock(commandText(line.trim())) : inert(line)))
    .join("\n");
}

function codeBlock(text: string): string {
  return `\`\`\`\n${text}\n\`\`\``;
}

function nameText(repository: string): string {
  return plainAddress.test(repository) ? printable(repository, 300) : inert(repository, 300);
}

/** Replaces `<`, `>` and backticks, and breaks other markup with a zero-width space. */
function inert(text: string, maxLength?: number): string {
  return printable(text, maxLength)
    .replace(/[<>`]/g, (char) => lookAlikes[char]!)
    .replace(markup, "$&\u200b");
}

/**
 * Rewrites a command whose arguments `shellQuoted` wrote. Each argument that could hold markup is spelt for `printf`,
 * so that any shell gives it the same value as before.
 */
function commandText(command: string): string {
  return command.replace(/(?:'[^']*'|\\'|[^\s'])+/g, (word) => {
    if (plainAddress.test(word)) return word;
    const value = word.replace(/'([^']*)'|\\(')/g, "$1$2");
    if (/^[\p{L}\d_ /-]*$/u.test(value)) return word;
    return `"$(printf '${value.replace(/^-|[^\w/-]/gu, octalEscapes)}')"`;
  });
}

function octalEscapes(char: string): string {
  return Array.from(Buffer.from(char), (byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
}
