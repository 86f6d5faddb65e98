/**
 * Azure DevOps Services and Server: their webhooks, and the repositories of an organisation, collection or project.
 */
import { basicAuthorization } from "../../base/basic-auth.ts";
import { type Forge, type ListedRepository, urlOf } from "./forge.ts";
import { itemsOf, textAt, valueAt, withParameter } from "./json.ts";
import { changesAt, checkedPushes, type ReportedPush } from "./pushes.ts";
import { hasBasicSecret } from "./signature.ts";

const changingEvents = /^git\.(push|repo\.(created|forked|renamed))$/;

function describeRepository(repository: unknown): ListedRepository {
  const url = textAt(repository, "remoteUrl");
  return {
    url,
    alias: url && otherSpelling(url, textAt(repository, "project.name")),
    fork: valueAt(repository, "isFork") === true,
    isClosed: valueAt(repository, "isDisabled") === true,
    isPublic: textAt(repository, "project.visibility") === "public",
    profile: {
      forge: "azure",
      id: valueAt(repository, "id"),
      visibility: textAt(repository, "project.visibility"),
      defaultBranch: textAt(repository, "defaultBranch")?.replace(/^refs\/heads\//, ""),
    },
  };
}

/**
 * Returns the second URL of a repository named like its project: `acme/Shop/_git/Shop` is also `acme/_git/Shop`.
 */
function otherSpelling(url: string, project: string | undefined): string | undefined {
  const at = url.lastIndexOf("/_git/");
  const [root, name] = [url.slice(0, at), url.slice(at + "/_git/".length)];
  if (at < 0 || name !== project?.replaceAll(" ", "%20")) return undefined;
  return `${root.endsWith(`/${name}`) ? root.slice(0, -name.length - 1) : `${root}/${name}`}/_git/${name}`;
}

function pushesOf(push: unknown): ReportedPush[] {
  return changesAt(push, "refUpdates").map((update) => ({
    ref: textAt(update, "name"),
    old: textAt(update, "oldObjectId"),
    new: textAt(update, "newObjectId"),
    // This is the name that the account signs in with, which on Azure DevOps Services is an email address.
    pusher: textAt(push, "pushedBy.uniqueName") ?? textAt(push, "pushedBy.displayName"),
    time: textAt(push, "date"),
  }));
}

export const azure: Forge = {
  name: "azure",

  // Azure DevOps sends no header of its own.
  recognises: ({ headers }) => "authorization" in headers,
  isAuthentic: hasBasicSecret,
  readEvent(_delivery, payload) {
    const name = textAt(payload, "eventType") ?? "unnamed";
    const repository = describeRepository(valueAt(payload, "resource.repository"));
    return {
      name,
      deliveryId: textAt(payload, "id"),
      changed: changingEvents.test(name) ? repository : undefined,
      pushes: name === "git.push" ? checkedPushes(pushesOf(valueAt(payload, "resource"))) : undefined,
    };
  },

  apiBase: ({ origin, segments }) => urlOf(origin, [...segments, "_apis"]),
  authorization: ({ username = "", token }) => basicAuthorization(username, token),
  gitUsername: ({ username }) => username ?? "pat",
  async *list(api) {
    // Project wikis are hidden repositories.
    const pages = api.pages("/git/repositories?includeHidden=true&api-version=6.0", (page) =>
      withParameter(page, "continuationToken", page.header("x-ms-continuationtoken")),
    );
    for await (const repository of itemsOf(pages, "value")) yield describeRepository(repository);
  },
};
