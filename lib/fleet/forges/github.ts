/** GitHub and GitHub Enterprise: their webhooks, the repositories of an organisation or a user, and push history. */
import { hasCode, messageOf } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import { count, printable } from "../../base/text.ts";
import { checkedItem } from "../messages/job.ts";
import { type ActivityFields, activityOf, wholeSecondsSettleMs } from "./activity.ts";
import {
  apiPathOf,
  type ForgeApi,
  type Forge,
  type ForgeName,
  type ListedRepository,
  type MetadataChange,
  type RepositoryInfo,
  type ApiPage,
  urlOf,
  wikiUrl,
} from "./forge.ts";
import { pushIn, recentItems } from "./history.ts";
import { itemsOf, nextLink, orIfNotFound, profileFields, textAt, valueAt } from "./json.ts";
import { checkedPushes, refUpdateOf, type ReportedPush } from "./pushes.ts";
import { isSigned } from "./signature.ts";

/** Reads GitHub's JSON for a repository. Gitea uses the same format. */
export function describeRepository(repository: unknown, forge: ForgeName = "github"): ListedRepository {
  return {
    profile: {
      ...profileFields(repository, forge),
      visibility: visibilityOf(repository),
    },
    url: textAt(repository, "clone_url"),
    fork: valueAt(repository, "fork") === true,
    archived: valueAt(repository, "archived") === true,
    wiki: valueAt(repository, "has_wiki") === true,
    // Gitea calls a repository internal when only its owner is private.
    isPublic: valueAt(repository, "private") === false && valueAt(repository, "internal") !== true,
  };
}

function visibilityOf(repository: unknown): string | undefined {
  const isPrivate = valueAt(repository, "private");
  const named = textAt(repository, "visibility");
  if (named === "internal" || isPrivate === undefined) return named;
  // On Gitea, a repository is no more visible than its owner.
  const isHidden =
    valueAt(repository, "internal") ||
    /^(limited|private)$/.test(textAt(repository, "owner.visibility") ?? "");
  return isPrivate !== false ? "private" : isHidden ? "internal" : "public";
}

/** Returns the repository whose refs or profile a GitHub or Gitea event may have changed, if any. */
export function changedBy(event: string, payload: unknown, forge?: ForgeName): RepositoryInfo | undefined {
  const repository = describeRepository(valueAt(payload, "repository"), forge);
  switch (event) {
    case "push":
    case "create":
    case "delete":
      return repository;
    case "gollum":
    case "wiki":
      return { ...repository, url: repository.url && wikiUrl(repository.url) };
    case "repository":
      return textAt(payload, "action") === "deleted" ? undefined : repository;
    default:
      return undefined;
  }
}

// Gitea's names for a review are pull_request_approved, pull_request_rejected and pull_request_comment.
const metadataEvents =
  /^(issues|issue_comment|pull_request(_\w+)?|label|milestone|release|branch_protection_\w+|repository_ruleset)$/;

/** Reads a GitHub or Gitea event that is about a repository's metadata. */
export function metadataChangedBy(
  event: string,
  payload: unknown,
  forge?: ForgeName,
): MetadataChange | undefined {
  if (!metadataEvents.test(event)) return undefined;
  const number = valueAt(payload, "issue.number") ?? valueAt(payload, "pull_request.number");
  return {
    repository: describeRepository(valueAt(payload, "repository"), forge),
    named: checkedItem("issues", number),
  };
}

/** Reads a push event. `create` and `delete` events are not read, since a push event comes with each. */
function pushOf(payload: unknown): ReportedPush {
  const seconds = valueAt(payload, "repository.pushed_at");
  return {
    ...refUpdateOf(payload),
    pusher: textAt(payload, "pusher.name") ?? textAt(payload, "sender.login"),
    time: typeof seconds === "number" ? seconds * secondMs : undefined,
  };
}

const activityFields: ActivityFields = { time: "pushed_at", settleMs: wholeSecondsSettleMs };

// Oldest first, so that a repository created meanwhile does not shift the pages.
const paging = "per_page=100&sort=created&direction=asc";

async function* ownedBy(name: string, repositories: AsyncIterable<unknown>): AsyncIterable<unknown> {
  for await (const repository of repositories) {
    const owner = textAt(repository, "owner.login") ?? textAt(repository, "full_name")?.split("/")[0];
    if (owner?.toLowerCase() === name.toLowerCase()) yield repository;
  }
}

/**
 * Lists a user's repositories. `/users/<name>/repos` has only the public ones, so the token's own listing is added.
 */
async function* userRepositories(api: ForgeApi, name: string): AsyncIterable<unknown> {
  yield* itemsOf(api.pages(`/users/${encodeURIComponent(name)}/repos?${paging}`));
  if (api.identity === "anonymous") return;
  try {
    const own = ownedBy(name, itemsOf(api.pages(`/user/repos?affiliation=owner,collaborator&${paging}`)));
    yield* warningIfIncomplete(api, name, own, async () => {
      const user = await api.get("/user");
      const isOwner = textAt(user, "login")?.toLowerCase() === name.toLowerCase();
      return isOwner
        ? (valueAt(user, "owned_private_repos") ?? valueAt(user, "total_private_repos"))
        : undefined;
    });
  } catch (error) {
    // The token may be an App's installation token, which has no user and gets a 403 from /user/repos.
    if (!hasCode(error, "auth") || error.httpStatus !== 403) throw error;
    yield* installedRepositories(api, name);
  }
}

/** Lists the owner's repositories that a GitHub App is installed on. */
function installedRepositories(api: ForgeApi, name: string): AsyncIterable<unknown> {
  const next = (page: ApiPage): string | undefined => {
    if (textAt(page.body, "repository_selection") === "selected") {
      api.warn("the App is installed on selected repositories, so any others, and new ones, are not listed");
    }
    return nextLink(page);
  };
  return ownedBy(name, itemsOf(api.pages("/installation/repositories?per_page=100", next), "repositories"));
}

function organisationRepositories(api: ForgeApi, name: string): AsyncIterable<unknown> {
  const path = `/orgs/${encodeURIComponent(name)}`;
  const repositories = itemsOf(api.pages(`${path}/repos?${paging}`));
  if (api.identity === "anonymous") return repositories;
  return warningIfIncomplete(api, name, repositories, async () =>
    valueAt(await api.get(path), "total_private_repos"),
  );
}

/**
 * Yields a listing, then warns if it had fewer private repositories than GitHub counts for the owner. GitHub does
 * not show that count to every token.
 */
async function* warningIfIncomplete(
  api: ForgeApi,
  name: string,
  repositories: AsyncIterable<unknown>,
  countPrivate: () => Promise<unknown>,
): AsyncIterable<unknown> {
  let seen = 0;
  for await (const repository of repositories) {
    if (valueAt(repository, "private") === true) seen++;
    yield repository;
  }
  const total = await countPrivate().catch((error: unknown) => {
    if (!hasCode(error, "auth", "not-found"))
      api.warn(`cannot check that the token sees every repository: ${messageOf(error)}`);
  });
  if (typeof total !== "number" || total <= seen) return;
  const all = count(total, "private repository", "private repositories");
  api.warn(`${printable(name, 100)} has ${all}, and the token sees ${seen}: give it access to all of them`);
}

export const github: Forge = {
  name: "github",

  recognises: ({ headers }) => "x-github-event" in headers,
  isAuthentic: ({ headers, body }, secret) =>
    isSigned(headers["x-hub-signature-256"], "sha256=", body, secret),
  readEvent({ headers }, payload) {
    const name = headers["x-github-event"]!;
    const pushes = name === "push" ? checkedPushes([pushOf(payload)]) : undefined;
    return {
      name,
      deliveryId: headers["x-github-delivery"],
      changed: changedBy(name, payload),
      pushes,
      metadata: metadataChangedBy(name, payload),
    };
  },

  apiBase({ origin, segments }) {
    if (/^https:\/\/(github\.com|[^.]+\.ghe\.com)$/.test(origin)) return origin.replace("//", "//api.");
    return segments.length === 1 ? urlOf(origin, ["api", "v3"]) : undefined;
  },
  authorization: ({ token }) => `Bearer ${token}`,
  gitUsername: ({ username }) => username ?? "x-access-token",
  async *list(api, { segments }) {
    const askedMs = Date.now();
    const name = segments.at(-1)!;
    const repositories =
      api.identity === "app"
        ? installedRepositories(api, name)
        : orIfNotFound(organisationRepositories(api, name), userRepositories(api, name));
    for await (const repository of repositories) {
      yield { ...describeRepository(repository), activity: activityOf(repository, activityFields, askedMs) };
    }
  },
  async pushHistory(api, repository, sinceMs) {
    const pages = api.pages(`${apiPathOf(repository)}/activity?per_page=100&direction=desc`);
    const { items } = await recentItems(pages, "timestamp", sinceMs);
    return items.flatMap((item) =>
      pushIn(item, { ...refUpdateOf(item.json), pusher: textAt(item.json, "actor.login") }),
    );
  },
  lookup: {
    byName: (_api, repository) => apiPathOf(repository),
    byId: (id) => `/repositories/${id}`,
    describe: (json) => describeRepository(json),
  },
};
