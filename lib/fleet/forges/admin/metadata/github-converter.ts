/** Converts GitHub's JSON. No I/O. */
import { textAt } from "../../json.ts";
import { numberAt } from "../../metadata/common.ts";
import type { MetadataConverter } from "./converter.ts";
import { branchProtectionOf, rulesetOf } from "./github-protections.ts";
import type { Comment } from "./model.ts";
import { issueOf, labelOf, milestoneOf, releaseOf, writtenOf } from "./shared.ts";

const verdicts = new Map<string | undefined, Comment["verdict"]>([
  ["APPROVED", "approved"],
  ["CHANGES_REQUESTED", "changes-requested"],
  ["COMMENTED", "commented"],
  ["DISMISSED", "dismissed"],
]);

export const githubConverter: MetadataConverter = {
  item: (json, _folder, parts) => issueOf(json, parts.pull?.[0]),
  comments(json, kind) {
    const written = writtenOf(json);
    if (kind === "comment") return [written];
    if (kind === "review") {
      const verdict = verdicts.get(textAt(json, "state"));
      // GitHub puts each lone comment on a line into a review that says nothing.
      return verdict && (verdict !== "commented" || written.body) ? [{ ...written, verdict }] : [];
    }
    if (kind !== "review-comment") return [];
    const code = {
      path: textAt(json, "path") ?? "",
      line: numberAt(json, "original_line"),
      commit: textAt(json, "original_commit_id"),
      diffHunk: textAt(json, "diff_hunk"),
    };
    return [{ ...written, code }];
  },
  label: labelOf,
  milestone: milestoneOf,
  release: releaseOf,
  protection: (json, folder) => (folder === "rulesets" ? rulesetOf(json) : branchProtectionOf(json)),
};
