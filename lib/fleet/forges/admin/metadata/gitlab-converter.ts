/** Converts GitLab's JSON. No I/O. */
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { MetadataConverter } from "./converter.ts";
import { protectedBranchOf } from "./gitlab-protections.ts";
import type { Comment, Pull, Written } from "./model.ts";
import { labelOf, milestoneOf, textsAt } from "./shared.ts";

/** GitLab marks a draft by the start of its title. */
const draftPrefix = /^(draft:|\[draft\]|\(draft\)) *(?=\S)/i;

function writtenOf(json: unknown): Written {
  return {
    id: String(numberAt(json, "id")),
    author: textAt(json, "author.username"),
    createdAt: textAt(json, "created_at"),
    body: textAt(json, "description") ?? textAt(json, "body") ?? "",
  };
}

function pullOf(json: unknown): Pull {
  const source = numberAt(json, "source_project_id");
  return {
    head: textAt(json, "source_branch"),
    base: textAt(json, "target_branch"),
    isHeadOwn: source !== undefined && source === numberAt(json, "target_project_id"),
    headCommit: textAt(json, "sha"),
    isDraft: valueAt(json, "draft") === true,
    isMerged: textAt(json, "state") === "merged",
    mergedAt: textAt(json, "merged_at"),
    mergedBy: textAt(json, "merge_user.username") ?? textAt(json, "merged_by.username"),
    mergeCommit: textAt(json, "merge_commit_sha") ?? textAt(json, "squash_commit_sha"),
    reviewers: textsAt(json, "reviewers", "username"),
  };
}

export function noteOf(json: unknown): Comment {
  const path = textAt(json, "position.new_path") ?? textAt(json, "position.old_path");
  const line = numberAt(json, "position.new_line") ?? numberAt(json, "position.old_line");
  return {
    ...writtenOf(json),
    code: path === undefined ? undefined : { path, line, commit: textAt(json, "position.head_sha") },
    isInternal: valueAt(json, "internal") === true || valueAt(json, "confidential") === true,
  };
}

function approvalOf(json: unknown): Comment {
  const [author, createdAt] = [textAt(json, "user.username"), textAt(json, "approved_at")];
  return { id: String(numberAt(json, "user.id")), author, createdAt, body: "", verdict: "approved" };
}

export const gitlabConverter: MetadataConverter = {
  item(json, folder) {
    const pull = folder === "merge-requests" ? pullOf(json) : undefined;
    const title = textAt(json, "title") ?? "";
    return {
      ...writtenOf(json),
      folder,
      number: numberAt(json, "iid") ?? 0,
      title: pull?.isDraft ? title.replace(draftPrefix, "") : title,
      // A merge request is "locked" while it is being merged.
      isOpen: /^(opened|locked)$/.test(textAt(json, "state") ?? ""),
      closedAt: textAt(json, "closed_at") ?? pull?.mergedAt,
      labels: listAt(json, "labels").map(labelOf),
      milestone: textAt(json, "milestone.title"),
      assignees: textsAt(json, "assignees", "username"),
      isLocked: valueAt(json, "discussion_locked") === true,
      isConfidential: valueAt(json, "confidential") === true,
      pull,
    };
  },
  comments: (json, kind) =>
    kind === "approvals"
      ? listAt(json, "approved_by").map(approvalOf)
      : listAt(json, "notes")
          .filter((note) => !valueAt(note, "system"))
          .map(noteOf),
  label: labelOf,
  milestone: (json) => ({ ...milestoneOf(json), dueOn: textAt(json, "due_date") }),
  release(json) {
    const tag = textAt(json, "tag_name") ?? "";
    return {
      ...writtenOf(json),
      id: tag,
      createdAt: textAt(json, "released_at") ?? textAt(json, "created_at"),
      tag,
      name: textAt(json, "name") ?? "",
      target: textAt(json, "commit.id"),
      isDraft: false,
      isPrerelease: false,
      links: listAt(json, "assets.links").map((link) => ({
        name: textAt(link, "name") ?? "",
        url: textAt(link, "url") ?? "",
      })),
    };
  },
  protection: protectedBranchOf,
};
