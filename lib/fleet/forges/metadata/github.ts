/** What to read of the issues, pull requests and releases on GitHub. */
import { hasCode } from "../../../base/errors.ts";
import { apiPathOf } from "../forge.ts";
import { nextLink, textAt, valueAt } from "../json.ts";
import { numberAt, numberInUrl, positionByTime, volatileFields } from "./common.ts";
import { githubFiles } from "./github-files.ts";
import type { ItemFeed, ItemParts, MetadataReader, RepositoryApi } from "./reader.ts";

const oldestFirst = "sort=updated&direction=asc";

const readParts: ItemFeed["readParts"] = async (api, number, issue, stored) => {
  const parts: ItemParts = {};
  if (numberAt(issue, "comments") !== stored.count("comment"))
    parts.comment = await api.all(`/issues/${number}/comments`);
  if (!valueAt(issue, "pull_request")) return parts;
  // A pending review is its author's draft.
  const reviews = await api.all(`/pulls/${number}/reviews`);
  parts.review = reviews.filter((review) => textAt(review, "state") !== "PENDING");
  const hasOtherReviews = parts.review.length !== stored.count("review");
  if (
    stored.isChanged ||
    hasOtherReviews ||
    stored.count("pull") === 0 ||
    textAt(issue, "state") === "open"
  ) {
    const pull = (await api.get(`/pulls/${number}`)) as object;
    // Until the merge, this field names a trial merge, which GitHub makes again and again.
    parts.pull = [{ ...pull, ...(!valueAt(pull, "merged_at") && { merge_commit_sha: undefined }) }];
  }
  if (stored.count("review-comment") > 0 || (parts.pull && numberAt(parts.pull[0], "review_comments") !== 0))
    parts["review-comment"] = await api.all(`/pulls/${number}/comments`);
  return parts;
};

/** The rules of a branch need an administrator's right, so they are asked for only where there are any. */
async function readProtections(api: RepositoryApi): Promise<unknown[]> {
  const rules = [];
  for (const branch of await api.all("/branches?protected=true")) {
    const name = textAt(branch, "name") ?? "";
    // A branch that only a ruleset protects is listed too.
    if (valueAt(branch, "protection.enabled") === false) continue;
    try {
      rules.push({
        ...((await api.get(`/branches/${encodeURIComponent(name)}/protection`)) as object),
        name,
      });
    } catch (error) {
      if (!hasCode(error, "not-found") || !/not protected/i.test(error.problem)) throw error;
    }
  }
  return rules;
}

/** Older servers have no rulesets, and neither has a private repository on the free plan. */
async function readRulesets(api: RepositoryApi): Promise<unknown[]> {
  const listed = await api.all("/rulesets?includes_parents=false").catch((error: unknown) => {
    if (hasCode(error, "not-found") || (hasCode(error, "auth") && /upgrade to/i.test(error.problem)))
      return [];
    throw error;
  });
  const rulesets = [];
  for (const ruleset of listed) rulesets.push(await api.get(`/rulesets/${numberAt(ruleset, "id")}`));
  return rulesets;
}

export const githubReader: MetadataReader = {
  rights: "the scope repo, or read access to contents, issues, pull requests and administration",
  repositoryPath: (_base, repository) => apiPathOf(repository),
  firstPage: "per_page=100",
  sinceParameter: "since",
  nextPage: (page, position) => positionByTime(nextLink(page), page, position, "since"),
  feeds: [
    {
      name: "comments",
      path: `/issues/comments?${oldestFirst}`,
      kind: "comment",
      numberOf: (comment) => numberInUrl(comment, "issue_url"),
    },
    {
      name: "issues and pull requests",
      path: `/issues?state=all&${oldestFirst}`,
      folder: "issues",
      numberField: "number",
      itemPath: (number) => `/issues/${number}`,
      readParts,
      rights: {
        issues: { name: "issues", path: "/issues", isOn: (json) => valueAt(json, "has_issues") !== false },
        pulls: {
          name: "pull requests",
          path: "/pulls",
          isOn: (json) => valueAt(json, "has_pull_requests") !== false,
        },
      },
    },
    {
      name: "review comments",
      path: `/pulls/comments?${oldestFirst}`,
      kind: "review-comment",
      numberOf: (comment) => numberInUrl(comment, "pull_request_url"),
      isSecondary: true,
    },
  ],
  lists: [
    { name: "releases", path: "/releases", folder: "releases", idField: "id" },
    { name: "labels", path: "/labels", folder: "labels", idField: "id" },
    { name: "milestones", path: "/milestones?state=all", folder: "milestones", idField: "number" },
    {
      name: "branch protections",
      path: "/branches?protected=true",
      folder: "protections",
      idField: "name",
      read: readProtections,
    },
    { name: "rulesets", path: "/rulesets", folder: "rulesets", idField: "id", read: readRulesets },
  ],
  settleMs: 1000,
  volatile: volatileFields(["download_count", "author_association", "body_html", "body_text"], {
    issues: ["sub_issues_summary", "issue_dependencies_summary"],
    pull: ["mergeable", "mergeable_state", "rebaseable", "comments", "review_comments"],
    // These follow each push. The fields that start with `original_` say what the comment was about.
    "review-comment": ["commit_id", "position", "line", "start_line"],
    milestones: ["open_issues", "closed_issues", "updated_at"],
    rulesets: ["current_user_can_bypass"],
  }),
  filesOf: githubFiles,
};
