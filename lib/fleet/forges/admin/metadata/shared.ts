/** Converts the JSON that Gitea and GitHub spell alike. No I/O. */
import { textAt, valueAt } from "../../json.ts";
import { listAt, numberAt } from "../../metadata/common.ts";
import type { Item, Label, Milestone, Pull, Release, Written } from "./model.ts";
import type { Live } from "./writer.ts";

/** Returns the text at `field` of each member of a list. */
export function textsAt(json: unknown, list: string, field: string): string[] {
  return listAt(json, list).flatMap((member) => textAt(member, field) ?? []);
}

/** Gitea keeps the author of what it has migrated in `original_author`. */
export function writtenOf(json: unknown): Written {
  return {
    id: String(numberAt(json, "id")),
    author: textAt(json, "original_author") ?? textAt(json, "user.login") ?? textAt(json, "author.login"),
    createdAt: textAt(json, "created_at") ?? textAt(json, "submitted_at"),
    body: textAt(json, "body") ?? "",
  };
}

/** `pull` is the JSON of the pull request, if the issue is one and that is stored. */
export function issueOf(json: unknown, pull: unknown): Item {
  const summary = valueAt(json, "pull_request");
  return {
    ...writtenOf(json),
    folder: "issues",
    number: numberAt(json, "number") ?? 0,
    title: textAt(json, "title") ?? "",
    isOpen: textAt(json, "state") === "open",
    closedAt: textAt(json, "closed_at"),
    closeReason: textAt(json, "state_reason"),
    labels: listAt(json, "labels").map(labelOf),
    milestone: textAt(json, "milestone.title"),
    assignees: textsAt(json, "assignees", "login"),
    isLocked: (valueAt(json, "is_locked") ?? valueAt(json, "locked")) === true,
    pull: (pull ?? summary) ? pullOf(pull ?? summary) : undefined,
  };
}

export function pullOf(json: unknown): Pull {
  const headRepository = numberAt(json, "head.repo.id");
  const mergedAt = textAt(json, "merged_at");
  return {
    head: textAt(json, "head.ref"),
    base: textAt(json, "base.ref"),
    isHeadOwn: headRepository !== undefined && headRepository === numberAt(json, "base.repo.id"),
    headCommit: textAt(json, "head.sha"),
    isDraft: valueAt(json, "draft") === true,
    isMerged: valueAt(json, "merged") === true || mergedAt !== undefined,
    mergedAt,
    mergedBy: textAt(json, "merged_by.login"),
    mergeCommit: textAt(json, "merge_commit_sha"),
    reviewers: textsAt(json, "requested_reviewers", "login"),
  };
}

export function labelOf(json: unknown): Label {
  return {
    forgeId: numberAt(json, "id"),
    name: typeof json === "string" ? json : (textAt(json, "name") ?? ""),
    color: /^#?([0-9a-f]{6})$/i.exec(textAt(json, "color") ?? "")?.[1],
    description: textAt(json, "description"),
    isExclusive: valueAt(json, "exclusive") === true,
  };
}

export function milestoneOf(json: unknown): Milestone {
  return {
    title: textAt(json, "title") ?? "",
    description: textAt(json, "description") ?? "",
    isOpen: textAt(json, "state") !== "closed",
    dueOn: textAt(json, "due_on"),
  };
}

export function releaseOf(json: unknown): Release {
  const written = writtenOf(json);
  return {
    ...written,
    // On GitHub, `created_at` is the time of the tag's commit.
    createdAt: textAt(json, "published_at") ?? written.createdAt,
    tag: textAt(json, "tag_name") ?? "",
    name: textAt(json, "name") ?? "",
    target: textAt(json, "target_commitish"),
    isDraft: valueAt(json, "draft") === true,
    isPrerelease: valueAt(json, "prerelease") === true,
    links: [],
  };
}

export function liveLabelOf(json: unknown): Live<Label> {
  return { ...labelOf(json), id: String(numberAt(json, "id")) };
}
