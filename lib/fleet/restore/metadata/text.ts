/** Puts together the texts that a restore writes, and replaces their links to files. No I/O. */
import type { Written } from "../../forges/admin/metadata/model.ts";
import type { ArchivedFile, WithArchivedFiles } from "./archived.ts";
import { codeSpan, escapeMarkdown, escapedBytes, type Escaping } from "./escape.ts";
import { splitMarkdown } from "./markdown.ts";
import { withoutMarker } from "./marker.ts";
import { continuationOf, linkTo } from "./wording.ts";

/** The room for a marker, the fences of a split, and wording that differs between runs. */
const spareBytes = 2000;

export interface Preface {
  sentences: string[];
  /** Markdown that goes between the sentences and the old text. */
  block?: string;
  /** `uploaded` files get a link, if the text has none. `left` ones cannot be uploaded, and are named. */
  files: "uploaded" | "left" | "unnamed";
}

/**
 * Returns old text with its preface, as one text or, if it is too long, as several. They have no marker yet, and still
 * link to files on the old forge. How many there are does not depend on `how`, or on the preface's sentences.
 */
export function textsOf(
  written: WithArchivedFiles<Written>,
  preface: Preface,
  how: Escaping,
  maxBytes: number,
): string[] {
  // The text may be from a repository that was itself restored.
  const body = withoutMarker(written.body);
  const files = fileLines(written, preface.files);
  const whole = [...files, ...(preface.block ? [preface.block] : []), body].join("\n\n");
  const reserved = Math.ceil(escapedBytes(preface.sentences.join(" ")) / spareBytes + 1) * spareBytes;
  const pieces = splitMarkdown(whole, Math.max(maxBytes - reserved, maxBytes / 4), escapedBytes);
  return pieces.map((piece, nth) => {
    const first = nth === 0 ? preface.sentences.join(" ") : continuationOf(written, nth + 1, pieces.length);
    return `> ${first}\n\n${escapeMarkdown(piece, how)}`.trimEnd();
  });
}

function fileLines({ files, body }: WithArchivedFiles<Written>, treatment: Preface["files"]): string[] {
  if (treatment === "unnamed") return [];
  return files.flatMap((file) => {
    const link = linkTo(file.name, file.links[0]!);
    if (treatment === "left")
      return `> ${link} was not uploaded again. The backup has it as ${codeSpan(file.path)}.`;
    return linksTo(body, file) ? [] : `> Attached: ${link}`;
  });
}

export function linksTo(text: string, file: ArchivedFile): boolean {
  return patternOf(file).test(text);
}

export function relinked(text: string, file: ArchivedFile, url: string): string {
  return text.replace(patternOf(file), () => url);
}

/** Matches a file's links where they are not part of a longer one. */
function patternOf({ links }: ArchivedFile): RegExp {
  const spellings = links.map((link) => link.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return new RegExp(`(?<![\\w/.-])(?:${spellings.join("|")})(?![\\w/-]|\\.\\w)`, "g");
}
