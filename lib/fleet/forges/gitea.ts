/** Gitea and Forgejo: their webhooks, the repositories of an organisation or a user, and push history. */
import type { Push } from "../../git/push.ts";
import { type ActivityFields, activityOf, wholeSecondsSettleMs } from "./activity.ts";
import { apiPathOf, type ForgeApi, type Forge, type ApiPage, type ListedRepository, urlOf } from "./forge.ts";
import { pushesInFeed } from "./gitea-feed.ts";
import { changedBy, describeRepository, metadataChangedBy } from "./github.ts";
import { itemsOf, nextLink, orIfNotFound, textAt, valueAt, withParameter } from "./json.ts";
import { checkedPushes, fullRefName, refUpdateOf } from "./pushes.ts";
import { isSigned, payloadBytes } from "./signature.ts";

/** Gets the pages of the list at `path`. */
function pagesAt(api: Pick<ForgeApi, "pages">, path: string): AsyncIterable<ApiPage> {
  let seen = 0;
  return api.pages(`${path}?limit=50&page=1`, (page) =>
    nextGiteaPage(page, (seen += (page.body as unknown[]).length)),
  );
}

/**
 * Returns the URL of the next page. `seen` counts the items up to the end of this one. The server may cap the page
 * size, so a short page need not be the last.
 */
export function nextGiteaPage(page: ApiPage, seen: number): string | undefined {
  // Gitea removes what the token may not see after paging, so even an empty page may link to a next one.
  const isLast = page.header("link")
    ? !nextLink(page)
    : (page.body as unknown[]).length === 0 || seen >= Number(page.header("x-total-count") ?? Infinity);
  if (isLast) return undefined;
  return withParameter(page, "page", String(Number(page.url.searchParams.get("page")) + 1));
}

/**
 * Reads an event's pushes. A deleted branch sends only `delete`, which has no ids. A deleted tag sends `push` as
 * well, so its `delete` is not read.
 */
function pushesOf(event: string, payload: unknown): Push[] | undefined {
  if (event === "delete" && textAt(payload, "ref_type") === "branch") {
    const name = textAt(payload, "ref")?.replace(/^refs\/heads\//, "");
    return checkedPushes([
      { ref: fullRefName("branch", name), new: null, pusher: loginAt(payload, "sender") },
    ]);
  }
  if (event !== "push") return undefined;
  const pushes = checkedPushes([{ ...refUpdateOf(payload), pusher: loginAt(payload, "pusher") }]);
  // Gitea reports a tag that was moved as a new one.
  return pushes?.map((push) =>
    push.ref.startsWith("refs/tags/") && push.old === null ? withoutOld(push) : push,
  );
}

function withoutOld({ old, ...push }: Push): Push {
  return push;
}

function loginAt(payload: unknown, account: string): string | undefined {
  return textAt(payload, `${account}.login`) ?? textAt(payload, `${account}.username`);
}

function describe(repository: unknown): ListedRepository {
  const listed = describeRepository(repository, "gitea");
  return {
    ...listed,
    wiki: listed.wiki && !valueAt(repository, "external_wiki"),
    isClosed: valueAt(repository, "has_code") === false,
  };
}

const activityFields: ActivityFields = {
  time: "updated_at",
  // The tag that Gitea makes for a release leaves the time as it is.
  others: ["release_counter"],
  settleMs: wholeSecondsSettleMs,
};

export const gitea: Forge = {
  name: "gitea",

  recognises: ({ headers }) => "x-gitea-event" in headers || "x-forgejo-event" in headers,
  isAuthentic(delivery, secret) {
    const signature = delivery.headers["x-forgejo-signature"] ?? delivery.headers["x-gitea-signature"];
    // When the body is a form, Gitea signs only the JSON inside it.
    return isSigned(signature, "", payloadBytes(delivery), secret);
  },
  readEvent({ headers }, payload) {
    const name = (headers["x-forgejo-event"] ?? headers["x-gitea-event"])!;
    const deliveryId = headers["x-forgejo-delivery"] ?? headers["x-gitea-delivery"];
    return {
      name,
      deliveryId,
      changed: changedBy(name, payload, "gitea"),
      pushes: pushesOf(name, payload),
      metadata: metadataChangedBy(name, payload, "gitea"),
    };
  },

  apiBase: ({ origin, segments }) => urlOf(origin, [...segments.slice(0, -1), "api", "v1"]),
  authorization: ({ token }) => `token ${token}`,
  gitUsername: ({ username }) => username ?? "x-access-token",
  async *list(api, { segments }) {
    const askedMs = Date.now();
    const name = encodeURIComponent(segments.at(-1)!);
    const repositories = orIfNotFound(
      itemsOf(pagesAt(api, `/orgs/${name}/repos`)),
      itemsOf(pagesAt(api, `/users/${name}/repos`)),
    );
    for await (const repository of repositories) {
      yield {
        ...describe(repository),
        // A pull mirror changes without a push, so its time is not trusted.
        activity: valueAt(repository, "mirror") ? undefined : activityOf(repository, activityFields, askedMs),
      };
    }
  },
  pushHistory: (api, repository, sinceMs) =>
    pushesInFeed(pagesAt(api, `${apiPathOf(repository)}/activities/feeds`), sinceMs),
  lookup: {
    byName: (_api, repository) => apiPathOf(repository),
    byId: (id) => `/repositories/${id}`,
    describe,
  },
};
