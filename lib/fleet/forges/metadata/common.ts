/** What the readers of several forges share: paging by time, and finding links and numbers in JSON. */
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
  // A time may mean "after", so the next page starts a second early. Half a page must then still be new.
  const sinceMs = times.at(-1)! - 1000;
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
  const links = text?.match(/(?<![^\s("'<[=])(?:https?:\/\/|\/|attachments\/)[^\s"'<>()[\]`]+/g) ?? [];
  return links.map((link) => (/[.,;:!?]$/.test(link) ? link.slice(0, -1) : link));
}

/** Merges the files that have one key. The first gives all but the links. */
export function distinctFiles(files: ForgeFile[]): ForgeFile[] {
  const byKey = new Map<string, ForgeFile>();
  for (const file of files) {
    const first = byKey.get(file.key) ?? file;
    byKey.set(file.key, { ...first, links: [...new Set([...first.links, ...file.links])] });
  }
  return [...byKey.values()];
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
