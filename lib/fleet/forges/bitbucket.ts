/** Bitbucket Cloud: its webhooks, and the repositories of a workspace. */
import { basicAuthorization } from "../../base/basic-auth.ts";
import type { Forge, ListedRepository } from "./forge.ts";
import { itemsOf, textAt, valueAt } from "./json.ts";
import { changesAt, checkedPushes, fullRefName, type ReportedPush } from "./pushes.ts";
import { isSigned } from "./signature.ts";

const cloud = "https://bitbucket.org";
const changingEvents = /^repo:(push|created|imported|updated|transfer)$/;

/** Returns the HTTP URL among a repository's clone links, on Cloud or Data Center. */
export function cloneLink(repository: unknown): string | undefined {
  const links = valueAt(repository, "links.clone");
  if (!Array.isArray(links)) return undefined;
  const link: unknown = links.find((entry) => /^https?$/.test(textAt(entry, "name") ?? ""));
  return textAt(link, "href");
}

/** Reads a repository's JSON. Webhook payloads have no clone links, so there the URL is built from the name. */
function describeRepository(repository: unknown): ListedRepository {
  const origin = /^https?:\/\/[^/]+/.exec(textAt(repository, "links.html.href") ?? "")?.[0] ?? cloud;
  const name = textAt(repository, "full_name");
  const isPrivate = valueAt(repository, "is_private");
  return {
    url: cloneLink(repository) ?? (name && `${origin}/${name}.git`),
    fork: Boolean(valueAt(repository, "parent")),
    isPublic: isPrivate === false,
    profile: {
      forge: "bitbucket",
      id: textAt(repository, "uuid")?.replace(/^\{(.*)\}$/, "$1"),
      visibility: isPrivate === undefined ? undefined : isPrivate === false ? "public" : "private",
      description: valueAt(repository, "description"),
      defaultBranch: textAt(repository, "mainbranch.name"),
    },
  };
}

/**
 * Reads the changes of a push. A tag's target is its commit, even if the tag is annotated and has an id of its own.
 * So of a tag, only a deletion is read.
 */
function pushesOf(payload: unknown): ReportedPush[] {
  const pusher = textAt(payload, "actor.username") ?? textAt(payload, "actor.nickname");
  return changesAt(payload, "push.changes").map((change) => {
    const [before, after] = [valueAt(change, "old"), valueAt(change, "new")];
    const kind = textAt(after ?? before, "type")?.replace(/^annotated_/, "");
    const idOf = (state: unknown): string | null | undefined =>
      state === null ? null : kind === "branch" ? textAt(state, "target.hash") : undefined;
    const ref = fullRefName(kind, textAt(after ?? before, "name"));
    return { ref, old: idOf(before), new: idOf(after), pusher };
  });
}

export const bitbucket: Forge = {
  name: "bitbucket",

  recognises: ({ headers }) => "x-event-key" in headers,
  isAuthentic: ({ headers, body }, secret) => isSigned(headers["x-hub-signature"], "sha256=", body, secret),
  readEvent({ headers }, payload) {
    const name = headers["x-event-key"]!;
    const changed = changingEvents.test(name)
      ? describeRepository(valueAt(payload, "repository"))
      : undefined;
    const pushes = name === "repo:push" ? checkedPushes(pushesOf(payload)) : undefined;
    return { name, deliveryId: headers["x-request-uuid"], changed, pushes };
  },

  apiBase({ origin, segments }) {
    if (segments.length > 1) return undefined;
    return origin === cloud ? "https://api.bitbucket.org/2.0" : `${origin}/2.0`;
  },
  // An API token is sent with its account's email address. An access token is sent alone.
  authorization: ({ username, token }) =>
    username ? basicAuthorization(username, token) : `Bearer ${token}`,
  gitUsername: ({ username }) =>
    username?.includes("@") ? "x-bitbucket-api-token-auth" : (username ?? "x-token-auth"),
  async *list(api, { segments }) {
    const path = `/repositories/${encodeURIComponent(segments[0]!)}?pagelen=100&sort=created_on`;
    const pages = api.pages(path, ({ body }) => textAt(body, "next"));
    for await (const repository of itemsOf(pages, "values")) yield describeRepository(repository);
  },
};
