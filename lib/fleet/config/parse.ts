/** Parses the text of a configuration file, and reports each mistake with its line and column. */
import { CST, type Document, isMap, isNode, isScalar, Lexer, LineCounter, parseDocument, visit } from "yaml";
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { closest } from "../../base/input.ts";
import { defaultLimits, limitError, type Limits } from "../../base/limits.ts";
import { printable } from "../../base/text.ts";
import {
  type Field,
  type Fields,
  generalFields,
  limitFields,
  sourceFields,
  urlFields,
  type Values,
} from "./fields.ts";
import { parseSourceSpec, type SourceSpec, splitUrls } from "./source-spec.ts";

/** What a configuration file sets. settings.ts combines it with the environment and the command line. */
export interface Config {
  general: Values<typeof topFields>;
  limits: Values<typeof limitFields>;
  defaults: Values<typeof sourceFields>;
  sources: SourceSpec[];
}

/** The keys and list indexes that lead from the document's root to a value. */
type Path = unknown[];

const maxErrors = 20;
const bytesPerToken = 16;
const urlField: Field<string> = { parse: String, schema: {} };
const topFields = { ...generalFields, ...urlFields };
const sections = ["sources", "defaults", "limits"];
/** What to say about a known key that is found in the wrong section. */
const misplacedKeyAdvice: [Fields, string][] = [
  [sourceFields, "It belongs in a source, or under defaults."],
  [limitFields, "It belongs under limits."],
  [topFields, "It belongs at the top level."],
];

/** Parses YAML, JSON or a plain list of URLs. Throws one error, with a line for each mistake and its place. */
export function parseConfig(text: string, name: string, limits = defaultLimits): Config {
  const yaml = asYaml(text);
  checkYamlTokenCount(yaml, name, limits);
  const reader = new ConfigReader(yaml, name);
  const config = reader.read();
  if (reader.errors.length === 0) return config;
  const more = reader.errors.length > maxErrors ? ["and perhaps more"] : [];
  throw new PackvaultError("usage", [...reader.errors.slice(0, maxErrors), ...more].join("\n"));
}

export function configTooLarge(what: string, limits: Limits): PackvaultError {
  return new PackvaultError("usage", limitError("maxConfigBytes", limits, what).message);
}

/**
 * Throws if the text has too many YAML tokens. The parser needs up to two kilobytes of memory for each token,
 * however short, while counting them needs none.
 */
function checkYamlTokenCount(yaml: string, name: string, limits: Limits): void {
  let tokens = 0;
  for (const token of new Lexer().lex(yaml)) {
    if (token !== CST.SCALAR && !token.startsWith(" ") && ++tokens * bytesPerToken > limits.maxConfigBytes) {
      throw configTooLarge(`${printable(name)}, at ${bytesPerToken} bytes for each YAML token,`, limits);
    }
  }
}

/**
 * Turns pasted text, JSON with comments or a plain list into YAML. Line numbers stay the same, for error messages.
 */
function asYaml(text: string): string {
  // Web pages and word processors put these where a space was typed.
  const pasted = text.replace(/[\u00a0\u202f]/g, " ").replace(/^```\w* *$/gm, "");
  const yaml = /^\s*[{[/]/.test(pasted) ? pasted.replace(/^[ \t]*\/\/.*/gm, "") : pasted;
  const lines = yaml.split("\n").map((line) => line.replace(/(^|\s)#.*/, "").trim());
  const isList = !lines.some((line) => /^[[{-]|:(\s|$)/.test(line));
  return isList ? lines.map((line) => line && `- ${JSON.stringify(line)}`).join("\n") : yaml;
}

/** Reads one document. It collects mistakes in `errors` and carries on, so that the user sees them all at once. */
class ConfigReader {
  readonly errors: string[] = [];
  private readonly lines = new LineCounter();
  private document!: Document;

  constructor(
    private readonly text: string,
    private readonly name: string,
  ) {}

  read(): Config {
    const root = this.parse();
    // A failed export leaves an empty file, which must not be taken for a fleet with no repositories.
    if (isBlank(root) && this.errors.length === 0)
      this.addErrorAt(0, "the file is empty. List the sources in it.");
    const top = Array.isArray(root) ? new Map() : this.mapAt(root, []);
    const general = this.values(top, [], topFields, [...sections, "$schema"]);
    const limits = this.values(top.get("limits"), ["limits"], limitFields);
    const defaults = this.values(top.get("defaults"), ["defaults"], sourceFields);
    const entries = Array.isArray(root)
      ? this.itemsAt(root, [])
      : this.itemsAt(top.get("sources"), ["sources"]);
    const sources = entries.flatMap(([entry, path]) => this.specsAt(entry, path, defaults));
    this.checkTokenHosts(defaults.token, ["defaults"], sources);
    return { general, limits, defaults, sources };
  }

  /**
   * Parses the YAML. Every scalar stays text, so that a token such as 0123 or a branch named 1.10 is not changed.
   */
  private parse(): unknown {
    try {
      this.document = parseDocument(this.text, {
        schema: "failsafe",
        merge: true,
        lineCounter: this.lines,
        logLevel: "error",
        // Pretty errors would quote the line, with any secret on it. The check for unique keys compares every key
        // with every other, so `checkNodes` does it instead.
        prettyErrors: false,
        uniqueKeys: false,
      });
      const [error] = this.document.errors;
      if (error) this.addErrorAt(error.pos[0], describeSyntax(error.code, error.message));
      else this.checkNodes();
      if (this.errors.length > 0) return undefined;
      return this.document.toJS({ mapAsMap: true, maxAliasCount: 10_000 });
    } catch (error) {
      this.addErrorAt(0, `it is not valid YAML: ${printable(messageOf(error), 100)}`);
      return undefined;
    }
  }

  /** Reports aliases without an anchor, and keys that are given twice. */
  private checkNodes(): void {
    const anchors = new Set<string | undefined>();
    visit(this.document, {
      Alias: (_, { source, range }) => {
        if (!anchors.has(source)) this.addErrorAt(range![0], describeSyntax("BAD_ALIAS", ""));
      },
      Value: (_, node) => {
        anchors.add(node.anchor);
        const seen = new Set<unknown>();
        for (const { key } of isMap(node) ? node.items : []) {
          if (!isScalar(key)) continue;
          if (seen.has(key.value))
            this.addErrorAt(key.range![0], `"${printableKey(key.value)}" is given twice. Keep one.`);
          seen.add(key.value);
        }
      },
    });
  }

  /** Reads one item under `sources:`. It gives several specs if its `url` holds several URLs. */
  private specsAt(entry: unknown, path: Path, defaults: Config["defaults"]): SourceSpec[] {
    const errorsBefore = this.errors.length;
    const map = typeof entry === "string" ? new Map([["url", entry]]) : entry;
    const { url, ...own } = this.values(map, path, { url: urlField, ...sourceFields });
    const urls = splitUrls(url ?? "");
    if (urls.length === 0) {
      if (this.errors.length === errorsBefore) this.addError(path, "a source needs a url.");
      return [];
    }
    // Git cannot combine a depth with a date, so a spec's own rule replaces the default one.
    const { depth, deepenRelative, shallowSince, shallowExclude, ...rest } = defaults;
    const values = { ...((own.depth ?? own.shallowSince ?? own.shallowExclude) ? rest : defaults), ...own };
    if (values.depth && (values.shallowSince ?? values.shallowExclude?.length)) {
      this.addError(path, "depth cannot be combined with shallowSince or shallowExclude. Keep one.");
    }
    if (values.deepenRelative && !values.depth) this.addError(path, "deepenRelative needs a depth.");
    if (values.appId && !values.token) this.addError(path, "appId needs the App's private key as token.");
    const specs =
      this.attempt([...path, "url"], () => urls.map((each) => parseSourceSpec(each, values))) ?? [];
    this.checkTokenHosts(own.token, path, specs);
    return specs;
  }

  /** Reports a token that would be sent to more than one host. */
  private checkTokenHosts(token: string | undefined, path: Path, specs: SourceSpec[]): void {
    const hosts = specs.flatMap((spec) => (token && spec.token === token ? spec.address.host : []));
    if (new Set(hosts).size > 1)
      this.addError([...path, "token"], "one token would go to several hosts. Give each source its own.");
  }

  /** Reads a mapping of `fields`. Any other key is a mistake, unless it is in `others` or starts with `x-`. */
  private values<F extends Fields>(node: unknown, path: Path, fields: F, others: string[] = []): Values<F> {
    const values: Record<string, unknown> = {};
    for (const [key, value] of this.mapAt(node, path)) {
      if (this.errors.length > maxErrors) break;
      const place = [...path, key];
      const name = typeof key === "string" ? key.trim() : "";
      const field = Object.hasOwn(fields, name) ? fields[name] : undefined;
      if (field?.isList) {
        values[name] = this.itemsAt(value, place).flatMap(([item, at]) => this.scalar(item, at, field) ?? []);
      } else if (field) {
        values[name] = this.scalar(value, place, field);
      } else if (!others.includes(key as string) && !name.startsWith("x-")) {
        this.addError(
          place,
          `unknown key "${printableKey(key)}". ${adviceOn(name, [...Object.keys(fields), ...others])}`,
        );
      }
    }
    return values as Values<F>;
  }

  private scalar(node: unknown, path: Path, field: Field): unknown {
    const name = printableKey(path.findLast((step) => typeof step === "string"));
    if (isBlank(node)) this.addError(path, `${name} has no value. Give it one, or remove the line.`);
    else if (typeof node !== "string")
      this.addError(path, `${name} takes plain text here. Check the indentation.`);
    else return this.attempt(path, () => field.parse(node.trim()), `${name}: `);
    return undefined;
  }

  private mapAt(node: unknown, path: Path): Map<unknown, unknown> {
    if (node instanceof Map) return node;
    if (!isBlank(node))
      this.addError(path, 'expected lines such as "key: value", with a space after the colon.');
    return new Map();
  }

  /** Returns a list's items with their paths. A single value counts as a list of one. */
  private itemsAt(node: unknown, path: Path): [unknown, Path][] {
    if (Array.isArray(node)) return node.map((item, at) => [item, [...path, at]]);
    return isBlank(node) ? [] : [[node, path]];
  }

  private attempt<T>(path: Path, read: () => T, prefix = ""): T | undefined {
    try {
      return read();
    } catch (error) {
      this.addError(path, prefix + messageOf(error));
      return undefined;
    }
  }

  /** Records a mistake at the deepest part of `path` that appears in the text. */
  private addError(path: Path, message: string): void {
    let offset = 0;
    for (let depth = 0; depth < path.length && this.errors.length < maxErrors; depth++) {
      const parent = this.document.getIn(path.slice(0, depth), true);
      const node = isMap(parent)
        ? parent.items.find(({ key }) => isScalar(key) && key.value === path[depth])?.key
        : this.document.getIn(path.slice(0, depth + 1), true);
      if (isNode(node)) offset = node.range![0];
    }
    this.addErrorAt(offset, message);
  }

  private addErrorAt(offset: number, message: string): void {
    const { line, col } = this.lines.linePos(offset);
    this.errors.push(`${printable(this.name)}:${line || 1}:${col || 1}: ${message}`);
  }
}

function isBlank(node: unknown): boolean {
  return node === undefined || node === null || (typeof node === "string" && /^(null|~|)$/.test(node.trim()));
}

/** Returns a key up to its first separator, since a typo such as `token=secret` makes a secret part of the key. */
function printableKey(key: unknown): string {
  return typeof key === "string" ? printable(key.trim().replace(/([:=\s]).*/s, "$1…"), 24) : "…";
}

function adviceOn(key: string, known: string[]): string {
  const home = misplacedKeyAdvice.find(([fields]) => Object.hasOwn(fields, key))?.[1];
  const near = closest(key, known);
  return home ?? (near ? `Did you mean "${near}"?` : `The keys here are ${known.join(", ")}.`);
}

function describeSyntax(code: string, message: string): string {
  if (code === "TAB_AS_INDENT") return "YAML does not allow tabs here. Indent with spaces.";
  if (code === "BAD_ALIAS") return 'a value that starts with * needs quotes, as in "*-old".';
  if (code === "MULTIPLE_DOCS") return "a second document starts here. Remove the --- line.";
  // Some messages end with the text that was found.
  const problem = printable(message.replace(/: .*/s, ""), 100);
  return `it is not valid YAML (${problem}). Check the indentation, and the quotes around values.`;
}
