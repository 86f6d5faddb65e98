/** Converts the JSON of Gitea and Forgejo. No I/O. */
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { MetadataConverter } from "./converter.ts";
import type { Comment } from "./model.ts";
import { issueOf, labelOf, milestoneOf, releaseOf, writtenOf } from "./shared.ts";

const verdicts = new Map<string | undefined, Comment["verdict"]>([
  ["APPROVED", "approved"],
  ["REQUEST_CHANGES", "changes-requested"],
  ["COMMENT", "commented"],
]);

/** What the shared model has no field for, by the field that turns it on. */
const otherDemands = new Map([
  ["enable_merge_whitelist", "who may merge"],
  ["enable_approvals_whitelist", "whose approval counts"],
  ["protected_file_patterns", "the protected files"],
  ["block_on_rejected_reviews", "the block by a request for changes"],
  ["block_on_official_review_requests", "the block by a request for a review"],
  ["block_on_outdated_branch", "an up-to-date branch"],
  ["block_admin_merge_override", "the block on administrators"],
]);

export const giteaConverter: MetadataConverter = {
  item(json, _folder, parts) {
    const pull = parts.pull?.[0];
    const item = issueOf(json, pull);
    // Once the branch is deleted, `ref` is `refs/pull/<n>/head`, and only `label` has its name.
    const head = textAt(pull, "head.label") ?? item.pull?.head;
    return { ...item, pull: item.pull && { ...item.pull, head } };
  },
  comments(json, kind) {
    const written = writtenOf(json);
    if (kind === "comment") return [written];
    if (kind === "review") {
      const verdict = verdicts.get(textAt(json, "state"));
      return verdict ? [{ ...written, verdict: valueAt(json, "dismissed") ? "dismissed" : verdict }] : [];
    }
    if (kind !== "review-comment") return [];
    const code = {
      path: textAt(json, "path") ?? "",
      // These are lines of the new and the old file, and 0 for the side that the comment is not on.
      line: numberAt(json, "position") || numberAt(json, "original_position") || undefined,
      commit: textAt(json, "commit_id"),
      diffHunk: textAt(json, "diff_hunk"),
    };
    return [{ ...written, code }];
  },
  label: labelOf,
  milestone: milestoneOf,
  release: (json) => ({
    ...releaseOf(json),
    links: listAt(json, "assets")
      .filter((asset) => textAt(asset, "type") === "external")
      .map((asset) => ({
        name: textAt(asset, "name") ?? "",
        url: textAt(asset, "browser_download_url") ?? "",
      })),
  }),
  protection(json, folder) {
    const isOn = (field: string): boolean => valueAt(json, field) === true;
    const name = textAt(json, "rule_name") ?? textAt(json, "branch_name") ?? "";
    return {
      name,
      patterns: [name],
      pushers: !isOn("enable_push") ? "nobody" : isOn("enable_push_whitelist") ? "some" : "writers",
      allowsForcePush: isOn("enable_force_push") && !isOn("enable_force_push_allowlist"),
      requiredApprovals: numberAt(json, "required_approvals") ?? 0,
      dismissesStaleApprovals: isOn("dismiss_stale_approvals"),
      requiredChecks: isOn("enable_status_check") ? listAt(json, "status_check_contexts").map(String) : [],
      requiresSignatures: isOn("require_signed_commits"),
      others: [...otherDemands].flatMap(([field, phrase]) => (valueAt(json, field) ? phrase : [])),
      source: { forge: "gitea", folder, json },
    };
  },
};
