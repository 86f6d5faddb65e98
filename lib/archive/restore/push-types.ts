/** The options and the result of `restoreToRemote`. */
import { PackvaultError } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { RestoreOptions, SourceOptions } from "../open/options.ts";
import type { RestoreResult } from "../open/results.ts";

export interface PushOptions extends Omit<RestoreOptions, "bundle">, SourceOptions {
  /**
   * Only these refs: short names, full names or globs. Without `at`, a name that the latest snapshot lacks selects
   * the last snapshot that had it.
   */
  refs?: readonly string[];
  /** Moves rewritten refs back, each with a lease on the value that `preserve` returned for it. */
  force?: boolean;
  /**
   * Archives the remote as it is now, and returns the refs that the store then holds. It is called at most once,
   * only if a ref must be forced, and never in a dry run.
   */
  preserve?: () => Promise<ReadonlyMap<RefName, Oid>>;
  /** Returns the plan. It writes nothing, and needs only read access to the remote. */
  dryRun?: boolean;
  /** For a dry run: the remote does not exist yet, so the plan is for an empty one. */
  isAbsent?: boolean;
  /** Throws `UnrelatedRemoteError` if the remote has branches, and none shares history with the snapshot. */
  requireRelated?: boolean;
  /** Called once before the first write to the remote, and not at all if there is nothing to write. */
  beforeWrite?: () => Promise<void>;
  /** Replaces the first page that a forge creates a wiki with, and fills the branch that the forge shows. */
  isWiki?: boolean;
  /** With `isWiki`: a first page that packvault did not make is replaced only with `force`. */
  keepsFirstPage?: boolean;
  /** A snapshot without refs gives a warning, where it would be refused because another snapshot has some. */
  mayBeEmpty?: boolean;
  /** A larger push is divided before it is tried. Default: 1.5 GiB, which is under GitHub's limit. */
  maxPushBytes?: number;
}

export type PushStatus =
  /** The remote had the snapshot's value already. */
  | "current"
  | "created"
  | "fast-forward"
  | "forced"
  /** The remote's branch contains the snapshot's commit, and has moved on. It was left alone. */
  | "ahead"
  /** The remote has another value, and the ref was not forced. */
  | "rewritten"
  /** A branch or tag that did not arrive. */
  | "refused"
  /** A ref that is neither branch nor tag, and that the remote or git would not take. */
  | "left-out";

/** What became of one ref, or in a dry run what would. */
export interface PushedRef {
  ref: RefName;
  /** The remote's value before the push. */
  old: Oid | null;
  /** The snapshot's value. */
  new: Oid;
  status: PushStatus;
  /** Why the ref did not arrive. It is safe to print. */
  reason?: string;
  /** What the user can do about that, as a sentence. */
  remedy?: string;
}

export interface PushResult extends RestoreResult {
  dryRun?: true;
  /** The size of the pushes that the remote accepted, without LFS objects. */
  bytes: number;
  /** One for each selected ref, in git's order. */
  updates: PushedRef[];
  /** Refs that were not pushed because forges manage them, such as those of pull requests. */
  skippedRefs: RefName[];
  /** The remote's branches and tags that the snapshot lacks. They are left alone. Empty if `refs` was given. */
  extraRefs: RefName[];
}

/** Whether an update makes the restore incomplete. */
export function didNotArrive({ status }: PushedRef): boolean {
  return status === "rewritten" || status === "refused";
}

/** A wiki's only commit is replaced without being archived if its message contains this. */
export const wikiPlaceholderMessage = "Placeholder for packvault restore";

/** The `usage` error of `requireRelated`. `problem` is its message without the remedy. */
export class UnrelatedRemoteError extends PackvaultError {
  constructor(problem: string) {
    super("usage", problem, { remedy: "Check the URL, or push to an empty repository." });
  }
}
