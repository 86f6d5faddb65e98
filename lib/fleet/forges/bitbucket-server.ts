/** Bitbucket Data Center: its webhooks, and the repositories of a project, whose URL is `<root>/scm/<key>`. */
import { bitbucket, cloneLink } from "./bitbucket.ts";
import { type Forge, type ListedRepository, urlOf } from "./forge.ts";
import { itemsOf, profileFields, textAt, valueAt, withParameter } from "./json.ts";
import { changesAt, checkedPushes, type ReportedPush } from "./pushes.ts";
import { hasBasicSecret } from "./signature.ts";

function describeRepository(repository: unknown): ListedRepository {
  const [project, slug] = [textAt(repository, "project.key"), textAt(repository, "slug")];
  const path = project && slug && `scm/${project.toLowerCase()}/${slug}.git`;
  const root = /^(.+)\/(?:projects|users)\/[^/]+\/repos\//.exec(
    textAt(repository, "links.self.0.href") ?? "",
  );
  return {
    url: cloneLink(repository) ?? (root && path ? `${root[1]}/${path}` : undefined),
    path,
    fork: Boolean(valueAt(repository, "origin")),
    archived: valueAt(repository, "archived") === true,
    isPublic: valueAt(repository, "public") === true,
    profile: {
      ...profileFields(repository, "bitbucket-server"),
      visibility: valueAt(repository, "public") === true ? "public" : "private",
    },
  };
}

const dataCenterEvents =
  /^(repo:(refs_changed|forked|modified|comment:.+|secret_detected)|(pr|diagnostics|mirror|project):.+)$/;

/** For each event that changes refs, the payload field that holds the repository. */
const repositoryFields = new Map([
  ["repo:refs_changed", "repository"],
  ["repo:forked", "repository"],
  ["repo:modified", "new"],
  // A merge in the browser sends no `repo:refs_changed`.
  ["pr:merged", "pullRequest.toRef.repository"],
]);

function pushesOf(event: string, payload: unknown): ReportedPush[] {
  const by = { pusher: textAt(payload, "actor.name"), time: textAt(payload, "date") };
  if (event === "pr:merged") {
    // `toRef.latestCommit` need not be the tip that the merge replaced, so the old id is left out.
    const tip = textAt(payload, "pullRequest.properties.mergeCommit.id");
    return [{ ref: textAt(payload, "pullRequest.toRef.id"), new: tip, ...by }];
  }
  if (event !== "repo:refs_changed") return [];
  return changesAt(payload, "changes").map((change) => ({
    ref: textAt(change, "refId") ?? textAt(change, "ref.id"),
    old: textAt(change, "fromHash"),
    new: textAt(change, "toHash"),
    ...by,
  }));
}

export const bitbucketServer: Forge = {
  name: "bitbucket-server",

  // Cloud sends the same header, with other event names.
  recognises: ({ headers }) => dataCenterEvents.test(headers["x-event-key"] ?? ""),
  isAuthentic: (delivery, secret) =>
    bitbucket.isAuthentic(delivery, secret) || hasBasicSecret(delivery, secret),
  readEvent({ headers }, payload) {
    const name = headers["x-event-key"]!;
    const field = repositoryFields.get(name);
    const changed = field ? describeRepository(valueAt(payload, field)) : undefined;
    const pushes = checkedPushes(pushesOf(name, payload));
    return { name, deliveryId: headers["x-request-id"], changed, pushes };
  },

  apiBase: ({ origin, segments }) =>
    segments.at(-2) === "scm" ? urlOf(origin, [...segments.slice(0, -2), "rest", "api", "1.0"]) : undefined,
  authorization: ({ token }) => `Bearer ${token}`,
  gitUsername: ({ username }) => username ?? "x-token-auth",
  async *list(api, { segments }) {
    const pages = api.pages(`/projects/${encodeURIComponent(segments.at(-1)!)}/repos?limit=100`, (page) =>
      valueAt(page.body, "isLastPage") === false
        ? withParameter(page, "start", String(valueAt(page.body, "nextPageStart")))
        : undefined,
    );
    for await (const repository of itemsOf(pages, "values")) yield describeRepository(repository);
  },
};
