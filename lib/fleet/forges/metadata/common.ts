/** What the readers of several forges share: paging by time, and finding links and numbers in JSON. */
import { secondMs } from "../../../base/quantities.ts";
import type { ApiPage } from "../forge.ts";
import { textAt, valueAt } from "../json.ts";
import type { ForgeFile, PagePosition } from "./reader.ts";

/** Returns the position for the query of a next page's URL. Its path is not used, so no link can lead elsewhere. */
export function positionAt(
  link: string | undefined,
  page: ApiPage,
  { seen }: PagePosition,
): PagePosition | undefined {
  if (!link) return undefined;
  return { query: new URL(link, page.url).search.slice(1), seen: seen + (page.body as unknown[]).length };
}

/**
 * For a list in the order of `updated_at`: goes on from the time of the page's last item, and not by `link`. Page
 * numbers skip an item whenever another moves, and forges refuse high ones. Any other list follows `link`.
 */
export function positionByTime(
  link: string | undefined,
  page: ApiPage,
  position: PagePosition,
  sinceParameter: string,
): PagePosition | undefined {
  const next = positionAt(link, page, position);
  const query = new URLSearchParams(position.query);
  const times = (page.body as unknown[]).map(updatedMsOf);
  const isInOrder =
    /^updated/.test(query.get("order_by") ?? query.get("sort") ?? "") &&
    times.every((ms, nth) => ms >= (times[nth - 1] ?? 0));
  // A time may mean "after", so the next page starts a whole second early. Half a page must still lie before that.
  const sinceMs = (Math.floor(times.at(-1)! / secondMs) - 1) * secondMs;
  if (!next || !isInOrder || !(times[times.length >> 1]! < sinceMs)) return next;
  for (const name of ["page", "after", "cursor"]) query.delete(name);
  query.set(sinceParameter, timeParameter(sinceMs));
  return { ...next, query: query.toString() };
}

/** Returns NaN for JSON without a time. */
export function updatedMsOf(json: unknown): number {
  return Date.parse(textAt(json, "updated_at") ?? "");
}

/** Formats a time for a query, rounded down to whole seconds. */
export function timeParameter(ms: number): string {
  return new Date(ms).toISOString().replace(/\.\d+Z$/, "Z");
}

/** Returns the number that ends the first of these URL fields that has one. */
export function numberInUrl(json: unknown, ...fields: string[]): number | undefined {
  const numbers = fields.map((field) => Number(/\/(\d+)$/.exec(textAt(json, field) ?? "")?.[1]));
  return numbers.find(Number.isSafeInteger);
}

export function listAt(json: unknown, path: string): unknown[] {
  const value = valueAt(json, path);
  return Array.isArray(value) ? value : [];
}

export function numberAt(json: unknown, path: string): number | undefined {
  const value = valueAt(json, path);
  return typeof value === "number" ? value : undefined;
}

/** Returns every URL and absolute path in a text, as it is spelt there. */
export function linksIn(text: string | undefined): string[] {
  const links = text?.match(/(?:https?:\/\/|(?<![^\s("'<[=])(?:\/|attachments\/))[^\s"'<>()[\]`|]+/g) ?? [];
  // What ends a sentence or an emphasis is no part of the link.
  return links.map((link) => link.replace(/[.,;:!?*]{1,4}$/, ""));
}

/** Whether a path leads elsewhere once a server or a proxy has decoded it. */
export function hasDotSegment(path: string): boolean {
  return /(^|[/\\]|%(25)?(2f|5c))(\.|%(25)?2e){1,2}($|[/\\;]|%(25)?(2f|5c))/i.test(path);
}

/** Returns a pattern for `MetadataReader.volatile`. It matches the fields `anywhere`, and the others below their path. */
export function volatileFields(anywhere: string[], byPath: Record<string, string[]>): RegExp {
  const below = Object.entries(byPath).map(
    ([path, fields]) => `^${path.replaceAll(".", "\\.")}\\.(${fields.join("|")})$`,
  );
  return new RegExp([`\\.(${anywhere.join("|")})$`, ...below].join("|"));
}

/** Merges the files that have one key. The first gives all but the links. */
export function distinctFiles(files: ForgeFile[]): ForgeFile[] {
  const byKey = new Map<string, { first: ForgeFile; links: Set<string> }>();
  for (const file of files) {
    const merged = byKey.get(file.key) ?? { first: file, links: new Set() };
    for (const link of file.links) merged.links.add(link);
    byKey.set(file.key, merged);
  }
  return [...byKey.values()].map(({ first, links }) => ({ ...first, links: [...links] }));
}

/** Returns the last segment of a URL's path, decoded if it can be. */
export function fileNameOf(path: string): string {
  const name = path.slice(path.lastIndexOf("/") + 1);
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}
