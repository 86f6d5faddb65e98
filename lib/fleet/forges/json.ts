/** Helpers for reading the JSON that forges send: single fields, and listings that span several pages. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import type { ApiPage, ForgeName } from "./forge.ts";

/** Returns the value at a dotted path in JSON of unknown shape. */
export function valueAt(json: unknown, path: string): unknown {
  return path
    .split(".")
    .reduce((value, key) => (value as Record<string, unknown> | null | undefined)?.[key], json);
}

/** Like `valueAt`, but returns undefined unless the value is a non-empty string. */
export function textAt(json: unknown, path: string): string | undefined {
  const value = valueAt(json, path);
  return typeof value === "string" && value !== "" ? value : undefined;
}

/** Returns the fields of a profile for which GitHub, GitLab and Gitea use the same names. */
export function profileFields(repository: unknown, forge: ForgeName): Record<string, unknown> {
  const at = (field: string): unknown => valueAt(repository, field);
  return {
    forge,
    id: at("id"),
    createdAt: at("created_at"),
    // Null means that there is none. An absent field says nothing.
    description: at("description") === null ? "" : at("description"),
    topics: at("topics") === null ? [] : (at("topics") ?? at("tag_list")),
    defaultBranch: at("default_branch"),
    archived: at("archived"),
  };
}

/** Yields every item of a listing. `key` names the list when a page wraps it in an object. */
export async function* itemsOf(
  pages: AsyncIterable<ApiPage> | Iterable<ApiPage>,
  key?: string,
): AsyncIterable<unknown> {
  for await (const { body, url } of pages) {
    const items = key ? valueAt(body, key) : body;
    if (!Array.isArray(items)) {
      throw new PackvaultError("protocol", `${url.origin}${url.pathname} did not answer with a list`);
    }
    yield* items;
  }
}

/**
 * Yields `first`, or `second` if `first` fails with "not-found" before its first item. An owner's URL does not say
 * whether it is an organisation or a user, so forges are asked both ways.
 */
export async function* orIfNotFound<T>(first: AsyncIterable<T>, second: AsyncIterable<T>): AsyncIterable<T> {
  let started = false;
  try {
    for await (const item of first) {
      started = true;
      yield item;
    }
  } catch (error) {
    if (started || !hasCode(error, "not-found")) throw error;
    yield* second;
  }
}

/** Returns the page's URL with one query parameter set, or undefined if there is no value. */
export function withParameter(page: ApiPage, name: string, value: string | undefined): string | undefined {
  if (!value) return undefined;
  const url = new URL(page.url);
  url.searchParams.set(name, value);
  return url.href;
}

/** Returns the `rel="next"` URL in the page's Link header. */
export function nextLink(page: ApiPage): string | undefined {
  return /<([^<>]*)>\s*;\s*rel="?next\b/.exec(page.header("link") ?? "")?.[1];
}
