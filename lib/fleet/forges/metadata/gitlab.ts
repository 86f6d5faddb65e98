/** What to read of the issues, merge requests and releases on GitLab. */
import { minuteMs, secondMs } from "../../../base/quantities.ts";
import { sha256 } from "../../../git/object-id.ts";
import { nextGitlabPage, projectPath } from "../gitlab.ts";
import { textAt, valueAt } from "../json.ts";
import { distinctFiles, fileNameOf, linksIn, listAt, numberAt, positionByTime } from "./common.ts";
import type {
  ForgeFile,
  ForgePlace,
  ItemParts,
  MetadataReader,
  RepositoryApi,
  StoredItem,
} from "./reader.ts";

const allOldestFirst = "scope=all&state=all&with_labels_details=true&order_by=updated_at&sort=asc";

const has =
  (feature: string) =>
  (project: unknown): boolean =>
    textAt(project, `${feature}_access_level`) !== "disabled";
const hasEither = (project: unknown): boolean => has("issues")(project) || has("merge_requests")(project);

/** Reads the threads that a person has written in. The others are GitLab's own notes of events. */
async function readDiscussions(
  api: RepositoryApi,
  path: string,
  item: unknown,
  stored: StoredItem,
): Promise<ItemParts> {
  if (numberAt(item, "user_notes_count") === 0 && stored.count("discussion") === 0) return {};
  const threads = await api.all(`${path}/discussions`);
  return {
    discussion: threads.filter((thread) => listAt(thread, "notes").some((note) => !valueAt(note, "system"))),
  };
}

/** Returns where the API serves what a link names, if that is one of this project's uploads, packages or artifacts. */
function downloadUrlOf(link: string, { web, base, api, id }: ForgePlace): string | undefined {
  if (!URL.canParse(link, web)) return undefined;
  const { origin, pathname } = new URL(link, web);
  if (origin !== new URL(web).origin) return undefined;
  const root = base.replace(/\/api\/v4$/, "");
  const below = (...prefixes: string[]): string => {
    const prefix = prefixes.find((each) => (origin + pathname).startsWith(`${each}/`));
    return prefix === undefined ? "" : (origin + pathname).slice(prefix.length);
  };
  const onWeb = below(web, `${root}/-/project/${id}`, origin);
  if (/^\/uploads\/[0-9a-f]{10,32}\/[^/]+$/.test(onWeb)) return api + onWeb;
  const inApi = below(api, `${base}/projects/${id}`);
  return /^\/(packages\/generic\/|jobs\/\d+\/artifacts)/.test(inApi) ? api + inApi : undefined;
}

function filesOf(json: unknown, place: ForgePlace): ForgeFile[] {
  const fileAt = (link: string, name?: string): ForgeFile[] => {
    const url = downloadUrlOf(link, place);
    if (!url) return [];
    const key = sha256(url.slice(place.api.length)).slice(0, 12);
    return [{ key, name: name ?? fileNameOf(url), isListed: name !== undefined, links: [link], url }];
  };
  const listed = listAt(json, "assets.links").flatMap((link) =>
    fileAt(textAt(link, "url") ?? "", textAt(link, "name") ?? "file"),
  );
  const texts = [textAt(json, "description"), ...listAt(json, "notes").map((note) => textAt(note, "body"))];
  const linked = texts.flatMap(linksIn).flatMap((link) => (link.includes("/uploads/") ? fileAt(link) : []));
  return distinctFiles([...listed, ...linked]);
}

export const gitlabReader: MetadataReader = {
  rights: "the scope read_api, and the role Reporter or, for branch protections, Maintainer",
  repositoryPath: (base, repository) => projectPath({ base }, repository),
  firstPage: "per_page=100",
  sinceParameter: "updated_after",
  nextPage: (page, position) => positionByTime(nextGitlabPage(page), page, position, "updated_after"),
  feeds: [
    {
      name: "issues",
      path: `/issues?${allOldestFirst}`,
      folder: "issues",
      numberField: "iid",
      itemPath: (number) => `/issues/${number}`,
      readParts: (api, number, issue, stored) => readDiscussions(api, `/issues/${number}`, issue, stored),
      isOn: has("issues"),
    },
    {
      name: "merge requests",
      path: `/merge_requests?${allOldestFirst}`,
      folder: "merge-requests",
      numberField: "iid",
      itemPath: (number) => `/merge_requests/${number}`,
      readParts: async (api, number, request, stored) => ({
        ...(await readDiscussions(api, `/merge_requests/${number}`, request, stored)),
        ...((stored.isChanged ||
          textAt(request, "state") === "opened" ||
          stored.count("approvals") === 0) && {
          approvals: [await api.get(`/merge_requests/${number}/approvals`)],
        }),
      }),
      isOn: has("merge_requests"),
    },
  ],
  lists: [
    { name: "releases", path: "/releases", folder: "releases", idField: "tag_name", isOn: has("releases") },
    { name: "labels", path: "/labels", folder: "labels", idField: "id", isOn: hasEither },
    { name: "milestones", path: "/milestones", folder: "milestones", idField: "iid", isOn: hasEither },
    {
      name: "branch protections",
      path: "/protected_branches",
      folder: "protections",
      idField: "name",
      isOn: has("repository"),
    },
  ],
  // A comment moves its item's time at most once a minute.
  settleMs: minuteMs + 5 * secondMs,
  volatile:
    /\.(subscribed|merge_status|detailed_merge_status|has_conflicts|merge_requests_count|blocking_issues_count|user_has_approved|user_can_approve|upcoming_release|expired|issue_stats|description_html|evidences|service_desk_reply_to)$|^releases\._links$|^approvals\.(updated_at|state|title|description)$|^milestones\.updated_at$/,
  filesOf,
};
