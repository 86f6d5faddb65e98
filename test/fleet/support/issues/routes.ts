/** What the stand-ins for GitHub and GitLab share: matching a request to a route, and cutting a list into pages. */
import { jsonReply } from "../fake-forge.ts";

/** The account of the token that may write. */
export const writer = "admin";

/**
 * `template` is like `GET /repos/{owner}/{repo}/labels`. `answer` gets its parameters. It returns a reply, nothing for
 * 404, or "elsewhere" to leave the request to the forge without issues.
 */
export function route(template: string, area: string | undefined, answer, flags = {}) {
  const pattern = new RegExp(`^${template.replace(/\{(\w+)\}/g, "(?<$1>[^/]+)")}$`);
  return { pattern, area, answer, ...flags };
}

export function findRoute(routes, method: string, path: string) {
  for (const each of routes) {
    const match = each.pattern.exec(`${method} ${path}`);
    const entries = Object.entries<string>(match?.groups ?? {});
    if (match)
      return {
        route: each,
        parameters: Object.fromEntries(entries.map(([name, text]) => [name, decodeURIComponent(text)])),
      };
  }
  return undefined;
}

/** Answers with a page of `list`, from the index `from` on. Only that page is turned into JSON. */
export function pageReply({ forge, url }, list, toJson, { from = 0, isReversed = false } = {}) {
  const isGitLab = forge.kind === "gitlab";
  const size = Math.min(Number(url.searchParams.get("per_page") ?? (isGitLab ? 20 : 30)), forge.maxPageSize);
  const page = Number(url.searchParams.get("page") ?? 1);
  const [total, skipped] = [list.length - from, (page - 1) * size];
  const items = Array.from({ length: Math.max(0, Math.min(size, total - skipped)) }, (_, nth) =>
    toJson(list[isReversed ? list.length - 1 - skipped - nth : from + skipped + nth]),
  );
  const next = new URL(url);
  next.searchParams.set("page", `${page + 1}`);
  // Beyond 99 pages, GitHub serves issues only by the cursor in its links.
  if (!isGitLab) next.searchParams.set("after", btoa(`${page}`));
  const hasNext = page * size < total;
  return jsonReply(items, {
    ...(hasNext && { link: `<${next}>; rel="next"` }),
    ...(isGitLab && { "x-page": `${page}`, "x-next-page": hasNext ? `${page + 1}` : "" }),
    // GitLab does not count beyond this.
    ...(isGitLab && total <= 10_000 && { "x-total": `${total}` }),
  });
}

/** Answers with a page of what `collect` gives, sorted by `field`, and changed at the time `since` or later. */
export function feedReply(call, name: string, collect, toJson, { field, isReversed, since }) {
  const sinceMs = since ? Date.parse(since) : 0;
  const list = call.tracker.sorted(name, field, collect);
  if (field !== "updatedMs") {
    const changed = since ? list.filter(({ updatedMs }) => updatedMs >= sinceMs) : list;
    return pageReply(call, changed, toJson, { isReversed });
  }
  let [from, to] = [0, list.length];
  while (from < to) {
    const middle = (from + to) >> 1;
    if (list[middle].updatedMs < sinceMs) from = middle + 1;
    else to = middle;
  }
  return pageReply(call, list, toJson, { from, isReversed });
}

export function fileReply(file) {
  const headers = { "content-type": "application/octet-stream", "content-disposition": "attachment" };
  return file && { status: 200, headers, body: file.bytes };
}

export const withId = (list, id: string) => list.find((each) => `${each.id}` === id);

/** Leaves out the fields that are undefined or null. */
export const defined = (fields: object) =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => (value ?? null) !== null));

/** Returns the same id for the same name. */
export function accountId(name: string) {
  return [...name].reduce((id, letter) => (id * 31 + letter.charCodeAt(0)) % 99_991, 7);
}
