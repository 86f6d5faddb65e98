/** GitLab: its webhooks, the projects of a group (with its subgroups) or a user, and push history. */
import { createHmac } from "node:crypto";
import { hourMs, minuteMs, secondMs } from "../../base/quantities.ts";
import type { Push } from "../../git/push.ts";
import { checkedItem } from "../messages/job.ts";
import { type ActivityFields, activityOf } from "./activity.ts";
import {
  type ApiPage,
  type ForgeApi,
  type Delivery,
  type Forge,
  type ListedRepository,
  type MetadataChange,
  type RepositoryInfo,
  type RepositoryPath,
  type Owner,
  wikiUrl,
} from "./forge.ts";
import { pushIn, recentItems } from "./history.ts";
import { itemsOf, nextLink, orIfNotFound, profileFields, textAt, valueAt, withParameter } from "./json.ts";
import { changesAt, checkedPushes, fullRefName, refUpdateOf, type ReportedPush } from "./pushes.ts";
import { isSameSecret } from "./signature.ts";

const signatureLifeMs = 5 * minuteMs;

/** Checks a Standard Webhooks signature, which GitLab sends when a hook has a signing token. */
function hasValidSignature({ headers, body, receivedMs }: Delivery, secret: string): boolean {
  const timestamp = headers["webhook-timestamp"];
  if (!(Math.abs(receivedMs - Number(timestamp) * secondMs) <= signatureLifeMs)) return false;
  const key = Buffer.from(secret.replace(/^whsec_/, ""), "base64");
  // A secret that is not base64 may decode to very few bytes, and so to a key that anyone can guess.
  if (key.length < (secret.startsWith("whsec_") ? 1 : 16)) return false;
  const digest = createHmac("sha256", key).update(`${headers["webhook-id"]}.${timestamp}.`).update(body);
  const expected = `v1,${digest.digest("base64")}`;
  return (headers["webhook-signature"] ?? "").split(" ").some((given) => isSameSecret(given, expected));
}

function isPush(event: string, payload: unknown): boolean {
  const kind = textAt(payload, "event_name") ?? "";
  return /^(Tag )?Push Hook$/.test(event) || /^(push|tag_push|repository_update)$/.test(kind);
}

/** Reads an event's pushes. For an annotated tag, `after` is the tag's own id, and `checkout_sha` the commit's. */
function pushesOf(event: string, payload: unknown): Push[] | undefined {
  if (event === "Wiki Page Hook" || !isPush(event, payload)) return undefined;
  // A system hook's `repository_update` lists all the refs of a push.
  const isList = textAt(payload, "event_name") === "repository_update";
  const changes = isList ? changesAt(payload, "changes") : [payload];
  const pusher = textAt(payload, "user_username");
  return checkedPushes(changes.map((change) => ({ ...refUpdateOf(change), pusher })));
}

/** Returns the repository whose refs an event may have changed, if any. */
function changedBy(event: string, { headers }: Delivery, payload: unknown): RepositoryInfo | undefined {
  const url = textAt(payload, "project.git_http_url") ?? textAt(payload, "repository.git_http_url");
  const profile = profileInPayload(payload);
  if (event === "Wiki Page Hook")
    return { url: textAt(payload, "wiki.git_http_url") ?? (url && wikiUrl(url)), profile };
  // System and group hooks carry many kinds of event under one header.
  const kind = textAt(payload, "event_name") ?? "";
  if (isPush(event, payload)) return { url, profile };
  if (!/^project_(create|rename|transfer|update)$/.test(kind)) return undefined;
  const path = textAt(payload, "path_with_namespace")?.concat(".git");
  const instance = headers["x-gitlab-instance"]?.replace(/\/$/, "");
  return instance && path ? { url: `${instance}/${path}`, profile } : { path, profile };
}

/** Reads an event that is about a project's metadata. The payload's kind is the same for project and system hooks. */
function metadataChangedBy(payload: unknown): MetadataChange | undefined {
  const repository = { url: textAt(payload, "project.git_http_url") };
  const own = valueAt(payload, "object_attributes.iid");
  switch (textAt(payload, "object_kind")) {
    case "issue":
    case "work_item":
      return { repository, named: checkedItem("issues", own) };
    case "merge_request":
      return { repository, named: checkedItem("merge-requests", own) };
    case "note": {
      const named = [
        ...checkedItem("issues", valueAt(payload, "issue.iid")),
        ...checkedItem("merge-requests", valueAt(payload, "merge_request.iid")),
      ];
      // Comments on commits and snippets are not archived.
      return named.length > 0 ? { repository, named } : undefined;
    }
    case "milestone":
    case "release":
      return { repository, named: [] };
    default:
      return undefined;
  }
}

const visibilityLevels = new Map<unknown, string>([
  [0, "private"],
  [10, "internal"],
  [20, "public"],
]);

/** Reads the part of a profile that a payload has. It lacks the topics, and when the project was created. */
function profileInPayload(payload: unknown): RepositoryInfo["profile"] {
  const project = valueAt(payload, "project");
  return {
    ...profileFields(project, "gitlab"),
    id: valueAt(project, "id") ?? valueAt(payload, "project_id"),
    visibility:
      visibilityLevels.get(valueAt(project, "visibility_level")) ?? textAt(payload, "project_visibility"),
  };
}

function describe(project: unknown): ListedRepository {
  return {
    url: textAt(project, "http_url_to_repo"),
    fork: Boolean(valueAt(project, "forked_from_project")),
    archived: valueAt(project, "archived") === true,
    wiki:
      valueAt(project, "wiki_enabled") === true ||
      /^(enabled|private)$/.test(textAt(project, "wiki_access_level") ?? ""),
    isClosed: textAt(project, "repository_access_level") === "disabled",
    isPublic: textAt(project, "visibility") === "public",
    profile: { ...profileFields(project, "gitlab"), visibility: textAt(project, "visibility") },
  };
}

/** Returns the path of a project in the API. */
export function projectPath(api: Pick<ForgeApi, "base">, { owner, name }: RepositoryPath): string {
  return `/projects/${namespace(api, { segments: [...owner.segments, name] })}`;
}

/** Returns an owner's or a project's path, URL-encoded, without any folder that GitLab itself is served from. */
export function namespace(api: Pick<ForgeApi, "base">, { segments }: Pick<Owner, "segments">): string {
  const folder = new URL(api.base).pathname.replace(/api\/v4$/, "").slice(1);
  const path = segments.join("/");
  return encodeURIComponent(path.startsWith(folder) ? path.slice(folder.length) : path);
}

/** Prefers the page's number, since behind a proxy the link may carry an address that only the proxy can reach. */
export function nextGitlabPage(page: ApiPage): string | undefined {
  return withParameter(page, "page", page.header("x-next-page")) ?? nextLink(page);
}

/** Reads one of a project's events. A push of more than three refs is one event with no ref and no ids. */
function pushOfEvent(event: unknown): ReportedPush {
  const data = valueAt(event, "push_data");
  const action = textAt(data, "action");
  return {
    ref: fullRefName(textAt(data, "ref_type"), textAt(data, "ref")),
    old: action === "created" ? null : textAt(data, "commit_from"),
    new: action === "removed" ? null : textAt(data, "commit_to"),
    pusher: textAt(event, "author_username") ?? textAt(event, "author.username"),
  };
}

// GitLab moves this time at most once an hour.
const activityFields: ActivityFields = { time: "last_activity_at", settleMs: hourMs + 5 * minuteMs };

export const gitlab: Forge = {
  name: "gitlab",

  recognises: ({ headers }) => "x-gitlab-event" in headers,
  isAuthentic: (delivery, secret) =>
    hasValidSignature(delivery, secret) || isSameSecret(delivery.headers["x-gitlab-token"], secret),
  readEvent(delivery, payload) {
    const { headers } = delivery;
    const name = headers["x-gitlab-event"]!;
    const deliveryId = headers["webhook-id"] ?? headers["idempotency-key"] ?? headers["x-gitlab-event-uuid"];
    return {
      name,
      deliveryId,
      changed: changedBy(name, delivery, payload),
      pushes: pushesOf(name, payload),
      metadata: metadataChangedBy(payload),
    };
  },

  apiBase: ({ origin }) => `${origin}/api/v4`,
  authorization: ({ token }) => `Bearer ${token}`,
  gitUsername: ({ username }) => username ?? "oauth2",
  async *list(api, owner) {
    const askedMs = Date.now();
    const projectsAt = (path: string): AsyncIterable<unknown> =>
      itemsOf(api.pages(`${path}per_page=100&order_by=id&sort=asc`, nextGitlabPage));
    const projects = orIfNotFound(
      projectsAt(`/groups/${namespace(api, owner)}/projects?include_subgroups=true&with_shared=false&`),
      projectsAt(`/users/${namespace(api, owner)}/projects?`),
    );
    for await (const project of projects)
      yield { ...describe(project), activity: activityOf(project, activityFields, askedMs) };
  },
  async pushHistory(api, repository, sinceMs) {
    const pages = api.pages(
      `${projectPath(api, repository)}/events?action=pushed&per_page=100&sort=desc`,
      nextGitlabPage,
    );
    const { items } = await recentItems(pages, "created_at", sinceMs);
    return items.flatMap((item) => pushIn(item, pushOfEvent(item.json)));
  },
  lookup: { byName: projectPath, byId: (id) => `/projects/${id}`, describe },
};
