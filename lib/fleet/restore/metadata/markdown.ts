/** Finds the code in Markdown, and splits Markdown into pieces of a limited size. No I/O. */

interface Line {
  /** With its line ending. */
  text: string;
  /** `literal` is in an HTML block, or wherever else backticks cannot be relied on to make code. */
  kind: "prose" | "literal" | "code";
  /** The fence that is open after this line. */
  fence?: Fence;
}

interface Fence {
  opener: string;
  closer: string;
  /** What starts each line in it: the marks of quotes, and the indent of list items. */
  quotes: number;
  indent: number;
}

const listMark = /[-*+] |\d{1,9}[.)] /;
const containers = new RegExp(`^(?:[ >]|${listMark.source})*`);

/**
 * Yields each line with its kind. This is no full parser. Text that is taken for code is left as it is, and could then
 * notify somebody, so what is in doubt does not count as code.
 */
function* linesOf(text: string): Iterable<Line> {
  let fence: Fence | undefined;
  let htmlEnd: RegExp | undefined;
  let [isInDoubt, hasList, mayBeIndented] = [false, false, true];
  for (const raw of text.match(/[^\r\n]*(?:\r\n?|\n)|[^\r\n]+/g) ?? []) {
    const line = withoutTabs(raw);
    const isBlank = line.trim() === "";
    if (fence) {
      const role = roleIn(fence, line);
      if (role !== "inside") fence = undefined;
      isInDoubt = role === "unsure";
      if (!isInDoubt) {
        yield { text: raw, kind: "code", fence };
        continue;
      }
    }
    const prefix = containers.exec(line)![0];
    const rest = line.slice(prefix.length);
    const isIndented: boolean = line.startsWith("    ") && !hasList;
    // Footnotes and definitions indent their paragraphs as list items do.
    hasList ||= !isIndented && (listMark.test(prefix) || /^(\[\^|: )/.test(rest));
    if (isIndented && mayBeIndented && !htmlEnd && !isInDoubt) {
      yield { text: raw, kind: "code" };
      continue;
    }
    mayBeIndented = isBlank;
    htmlEnd ??= htmlEndAfter(rest);
    const mark = htmlEnd || isInDoubt || isIndented ? undefined : /^(?:`{3,}(?!.*`)|~{3,})/.exec(rest)?.[0];
    if (mark) {
      const [quotes, indent] = [prefix.split(">").length - 1, prefix.length - prefix.lastIndexOf(">") - 1];
      fence = { opener: line, closer: prefix.replace(/[^>]/g, " ") + mark, quotes, indent };
    }
    yield { text: raw, kind: mark || htmlEnd ? "literal" : "prose", fence };
    if (htmlEnd?.test(line)) htmlEnd = undefined;
  }
}

/** Expands tabs to every fourth column. */
function withoutTabs(line: string): string {
  return line.replace(/([^\t]*)\t/gy, (_all, before: string) => before.padEnd((before.length | 3) + 1));
}

/** A line that may have left the fence's quote or list item is `unsure`, and no later fence can then be told from its end. */
function roleIn({ closer, quotes, indent }: Fence, line: string): "inside" | "closes" | "unsure" {
  const quoted = new RegExp(`^(?: *>){${quotes}}`).exec(line)?.[0];
  if (quoted === undefined) return "unsure";
  const rest = line.slice(quoted.length);
  const [depth, mark] = [/^ */.exec(rest)![0].length, rest.trim()];
  if (mark === "") return "inside";
  if (depth < indent && indent > 1) return "unsure";
  const own = closer.replace(/^[ >]*/, "");
  if (!mark.startsWith(own) || !/^(`+|~+)$/.test(mark) || depth > indent + 3) return "inside";
  return depth <= Math.max(indent, 3) ? "closes" : "unsure";
}

/** If a line may start an HTML block, returns what matches the block's last line (CommonMark, section 4.6). */
function htmlEndAfter(start: string): RegExp | undefined {
  if (start.startsWith("<!--")) return /-->/;
  if (/^<(pre|script|style|textarea)\b/i.test(start)) return /<\/(pre|script|style|textarea)>/i;
  if (/^<[?!]/.test(start)) return />/;
  return /^<\/?[a-z][\w-]*([\s/>]|$)/i.test(start) ? /^\s*$/ : undefined;
}

/** A link's address or title, or HTML. A backtick in one of these may or may not begin a code span. */
const unlikeText =
  /<[a-z][^<>]*>|<[!?].*?(?:-->|\?>|(?!.))|\]\((?:[^\s()`"']*(?: "[^"`]*")?\)|.*)|(?:https?:\/\/|www\.)[^\s<]*/;
const inlineToken = new RegExp(
  `\\\\[\\\\\`]|(${unlikeText.source})|(\`+)(?!\`)(?:.*?(?<!\`)(\\2)(?!\`))?`,
  "gi",
);
const tableRule = /^(?=.*-)(?=.*[|:])[-|:> \t]+$/m;

/** Applies `change` to each stretch of a line that is not code. `isLineStart` says that nothing precedes it. */
export function changeProse(text: string, change: (prose: string, isLineStart: boolean) => string): string {
  let result = "";
  const hasTable = tableRule.test(text);
  // After a backtick that may lack its partner, it is unclear which of the paragraph's others pair up.
  let isInDoubt = false;
  for (const { text: line, kind } of linesOf(text)) {
    if (kind === "code" || line.trim() === "") isInDoubt = false;
    let done = kind === "code" ? line.length : 0;
    result += line.slice(0, done);
    for (const { 0: token, 1: other, 2: opener, 3: closer, index } of line.matchAll(inlineToken)) {
      if (kind !== "prose" || isInDoubt) break;
      // In a table, a bar ends the cell even between backticks.
      const isCut = (hasTable || /^\s*\|/.test(line)) && /[^\\]\|/.test(token);
      isInDoubt = opener ? !closer || isCut : Boolean(other?.includes("`"));
      if (!closer || isInDoubt) continue;
      result += change(line.slice(done, index), done === 0) + token;
      done = index + token.length;
    }
    result += change(line.slice(done), done === 0);
  }
  return result;
}

/**
 * Splits text into pieces for which `sizeOf` adds up to at most `maxSize`, at line ends where it can. A fence that is open
 * at the end of a piece is closed there, and opened again in the next.
 */
export function splitMarkdown(text: string, maxSize: number, sizeOf: (text: string) => number): string[] {
  const pieces: string[] = [];
  let [piece, size] = ["", 0];
  let fence: Fence | undefined;
  const endPiece = (): void => {
    pieces.push(fence ? `${piece.replace(/(?<![\r\n])$/, "\n")}${fence.closer}` : piece);
    piece = fence ? `${fence.opener.slice(0, 200).trimEnd()}\n` : "";
    size = sizeOf(piece);
  };
  for (const line of linesOf(text)) {
    // A line that is too long goes by words, and a word that is too long by characters.
    const parts =
      sizeOf(line.text) > maxSize / 2 ? line.text.match(/\S{1,500}\s{0,500}|\s{1,500}/gu)! : [line.text];
    for (const part of parts) {
      if (size + sizeOf(part) > maxSize && piece) endPiece();
      piece += part;
      size += sizeOf(part);
    }
    fence = line.fence;
  }
  endPiece();
  return pieces;
}
