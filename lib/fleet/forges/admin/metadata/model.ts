/** Issues, pull requests and releases in terms that every forge shares. Times are ISO 8601, and people are logins. */
import type { ForgeName } from "../../forge.ts";
import type { ItemName, ListFolder } from "../../metadata/layout.ts";

/** Markdown that somebody wrote. */
export interface Written {
  /** The forge's id. It is unique among the things of one kind in a repository. */
  id: string;
  author?: string;
  createdAt?: string;
  body: string;
}

/** An issue, a pull request or a merge request. */
export interface Item extends Written, ItemName {
  title: string;
  isOpen: boolean;
  closedAt?: string;
  /** Why it was closed, where the forge says so: GitHub's `state_reason`. */
  closeReason?: string;
  labels: Label[];
  /** The milestone's title. */
  milestone?: string;
  assignees: string[];
  isLocked?: boolean;
  isConfidential?: boolean;
  /** Absent for an issue. */
  pull?: Pull;
}

/** A field is absent if the JSON does not have it. */
export interface Pull {
  /** The names of the branches, without `refs/heads/`. */
  head?: string;
  base?: string;
  /** Whether `head` is known to be a branch of the repository itself, and not of a fork. */
  isHeadOwn: boolean;
  headCommit?: string;
  isDraft: boolean;
  isMerged: boolean;
  mergedAt?: string;
  mergedBy?: string;
  mergeCommit?: string;
  /** Who was asked for a review. */
  reviewers: string[];
}

/** A comment, a review, or a comment on a line. */
export interface Comment extends Written {
  /** Only a review has one. */
  verdict?: "approved" | "changes-requested" | "commented" | "dismissed";
  /** What a comment on the code is about. */
  code?: { path: string; line?: number; commit?: string; diffHunk?: string };
  /** Whether only the project's members may read it. */
  isInternal?: boolean;
}

export interface Label {
  /** It stays when the label is renamed. */
  forgeId?: number;
  name: string;
  /** Six hexadecimal digits, without `#`. */
  color?: string;
  description?: string;
  /** Whether an item may have only one label of its scope, on Gitea. */
  isExclusive?: boolean;
}

export interface Milestone {
  title: string;
  description: string;
  isOpen: boolean;
  /** A time, or a date alone. */
  dueOn?: string;
}

export interface Release extends Written {
  tag: string;
  name: string;
  /** The branch or commit that a draft's tag is to be made from. */
  target?: string;
  isDraft: boolean;
  isPrerelease: boolean;
  /** Assets that are only links. Those that the archive has as files may be among them. */
  links: { name: string; url: string }[];
}

/** A rule that protects branches. */
export interface Protection {
  /** What messages call it. */
  name: string;
  /** Branches, or patterns with `*`. Empty if only the same kind of forge can hold the rule. */
  patterns: string[];
  /** Whether it also protects the default branch, whatever that is called. */
  coversDefault?: boolean;
  /** Who may push without a pull request: all who may write, some of them, or nobody. */
  pushers: "writers" | "some" | "nobody";
  allowsForcePush: boolean;
  requiredApprovals: number;
  dismissesStaleApprovals: boolean;
  requiredChecks: string[];
  requiresSignatures: boolean;
  /** What else it demands, which only the same kind of forge holds. Each is a phrase such as "who may merge". */
  others?: string[];
  /** The stored JSON, from which the same kind of forge can take more. */
  source: { forge: ForgeName; folder: ListFolder; json: unknown };
}
