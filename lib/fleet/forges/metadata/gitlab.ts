/** What to read of the issues, merge requests and releases on GitLab. */
import { minuteMs, secondMs } from "../../../base/quantities.ts";
import { nextGitlabPage, projectPath } from "../gitlab.ts";
import { textAt, valueAt } from "../json.ts";
import { listAt, numberAt, positionByTime, volatileFields } from "./common.ts";
import { gitlabFiles } from "./gitlab-files.ts";
import type { ItemParts, MetadataReader, RepositoryApi, StoredItem } from "./reader.ts";

const allOldestFirst = "scope=all&state=all&order_by=updated_at&sort=asc";

/** The fields that a merge request has only when it is read alone. It must be stored the same way from a list. */
const onlyAlone = [
  "changes_count",
  "diff_refs",
  "diverged_commits_count",
  "first_contribution",
  "first_deployed_to_production_at",
  "head_pipeline",
  "latest_build_finished_at",
  "latest_build_started_at",
  "merge_error",
  "pipeline",
  "rebase_in_progress",
  "user",
];

const has =
  (feature: string) =>
  (project: unknown): boolean =>
    textAt(project, `${feature}_access_level`) !== "disabled";
const hasEither = (project: unknown): boolean => has("issues")(project) || has("merge_requests")(project);

/** A feature that is turned off counts too, since the archive keeps what it had. */
const membersOnly: MetadataReader["membersOnly"] = (project) =>
  (["issues", "merge-requests", "releases"] as const).filter((folder) =>
    /^(private|disabled)$/.test(textAt(project, `${folder.replace("-", "_")}_access_level`) ?? ""),
  );

/** Reads what people have written, by thread. GitLab's own notes of events are left out: who sees which differs. */
async function readDiscussions(
  api: RepositoryApi,
  path: string,
  item: unknown,
  stored: StoredItem,
): Promise<ItemParts> {
  if (numberAt(item, "user_notes_count") === 0 && stored.count("discussion") === 0) return {};
  const threads = (await api.all(`${path}/discussions`)).map((thread) => ({
    ...(thread as object),
    notes: listAt(thread, "notes").filter((note) => !valueAt(note, "system")),
  }));
  return { discussion: threads.filter(({ notes }) => notes.length > 0) };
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
  volatile: volatileFields(["subscribed", "description_html", "appliable"], {
    issues: ["merge_requests_count", "blocking_issues_count", "service_desk_reply_to"],
    "merge-requests": ["merge_status", "detailed_merge_status", "has_conflicts", ...onlyAlone],
    // The rest repeats the merge request, or follows the project's rules and the token's account.
    approvals: ["(?!approved_by$)\\w+"],
    releases: ["upcoming_release", "evidences", "_links"],
    milestones: ["expired", "updated_at"],
  }),
  membersOnly,
  filesOf: gitlabFiles,
};
