/** What the operations return. The library and `--json` expose these fields, so their names do not change. */
import type { ErrorCode } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { Head } from "../../git/refs.ts";

/** How one ref differs from the snapshot before. */
export interface RefChange {
  ref: RefName;
  /**
   * A moved tag counts as forced. `updated` may be forced or a fast-forward: a dry run cannot tell, and nor can a run
   * if a forge reports a push without its old id.
   */
  kind: "new" | "fast-forward" | "forced" | "deleted" | "updated";
  old: Oid | null;
  new: Oid | null;
  /** A `deleted` ref that was removed because a refspec excludes it. The source may still have it. */
  excluded?: true;
}

/** How many commits a branch or tag reached before a forced update, and no longer does. */
export interface DroppedCommits {
  ref: RefName;
  commits: number;
  /** The count was cut short, and there are more. */
  more?: true;
}

/** A push whose objects the source would not send, so that it has no snapshot. */
export interface UnservedPush {
  ref: RefName;
  /** The id that the push gave the ref. */
  new: Oid;
  pusher?: string;
  /** When the push was made or reported. */
  pushedAt?: string;
  reason: string;
}

/** An LFS object that could not be downloaded. Callers treat it as a failure. */
export interface LfsGap {
  kind: "lfs";
  oid: string;
  size: number;
  reason: string;
  /** Set if this run met a temporary failure, such as a rate limit. */
  retryable?: true;
  /** How long the server asked this run to wait. */
  retryAfterMs?: number;
}

/** Something that the source refers to and the archive lacks. */
export type Gap =
  | LfsGap
  /** A missing LFS object whose absence an operator accepted, at the time `at`. It is not a failure. */
  | { kind: "lfs-acknowledged"; oid: string; size: number; reason: string; at: string }
  /** LFS objects left out because LFS is turned off. */
  | { kind: "lfs-skipped"; objects: number }
  /** The source is itself shallow at these commits. */
  | { kind: "shallow-source"; commits: Oid[] }
  /** In a restore of a metadata archive: the snapshot is from an unfinished first pass, or is what a repair could save. */
  | { kind: "metadata-incomplete" };

/** How far a fetch in steps has come. */
export interface StepProgress {
  steps: number;
  bytes: number;
  startedAt: string;
}

/** The fields that say which archive a result is about. */
interface Located {
  /** The source's URL, without credentials. */
  repository: string;
  /** The archive's directory or S3 URL. */
  location: string;
}

export interface ArchiveResult extends Located {
  /** `partial` means that the deadline was reached, and the next run continues. */
  status: "archived" | "unchanged" | "partial";
  /** The snapshot that this run made, or else the latest whole one; null while there is none. */
  snapshot: number | null;
  /** The snapshot before this run. */
  previousSnapshot: number | null;
  dryRun?: true;
  head: Head | null;
  /** The number of refs in `snapshot`. */
  refs: number;
  /** How `snapshot` differs from `previousSnapshot`. */
  changes: RefChange[];
  /** What the forced updates among `changes` dropped. Absent if they dropped no commit. */
  dropped?: DroppedCommits[];
  /** Every snapshot that this run made, oldest first. Absent unless one of them is of a push, or follows one. */
  snapshots?: Snapshot[];
  /** Absent if there are none. */
  unservedPushes?: UnservedPush[];
  /** What this run transferred. */
  received: { packs: number; objects: number; bytes: number; lfsObjects: number; lfsBytes: number };
  /** Whether this run received packs, and they refer to no object that was archived before. */
  selfContained: boolean;
  /** The number of shallow commits: those whose parents are not archived. */
  shallow: number;
  gaps: Gap[];
  /** Submodules of HEAD whose repositories have no archive in this store. Checked when refs change. */
  unarchivedSubmodules: string[];
  progress?: StepProgress;
  warnings: string[];
}

export interface RestoreResult extends Located {
  snapshot: number;
  time: string;
  destination: string;
  head: Head | null;
  refs: number;
  bytes: number;
  lfsObjects: number;
  /** What the restore lacks. */
  gaps: Gap[];
}

/** An archive that a restore of many passed over on purpose. */
export interface LeftOut extends Located {
  /** A clause that can follow "because". */
  reason: string;
}

export interface RestoreAllResult {
  /** The repositories that did not exist at the time, or not under this owner. Absent if there are none. */
  leftOut?: LeftOut[];
  restored: RestoreResult[];
  /** Destinations that an earlier run finished. */
  skipped: string[];
  failed: { location: string; error: { code: ErrorCode; message: string } }[];
  /** The same for the metadata archives, which the other fields do not count. Absent if there are none. */
  metadata?: Omit<RestoreAllResult, "metadata">;
}

/** One snapshot in an archive's history. */
export interface Snapshot {
  snapshot: number;
  time: string;
  /** Expired by a prune, so it no longer restores. */
  expired: boolean;
  /** Lost to damage that a repair could not undo. */
  lost?: true;
  /** Present when HEAD changed. */
  head?: Head;
  changes: RefChange[];
  /** Absent if no commit was dropped. */
  dropped?: DroppedCommits[];
  /** For the snapshot of a push: the account that pushed, if the forge named one. */
  pusher?: string;
  /** For the snapshot of a push: when it was made or reported. */
  pushedAt?: string;
  /** It shows a state that the source had already left, so it is never the latest snapshot. */
  interim?: true;
  /** Its push was reported late, and came before a state that an earlier snapshot shows. */
  outOfOrder?: true;
  /** The pushes that the run which made this snapshot could not fetch. */
  unservedPushes?: UnservedPush[];
}

export interface LogResult extends Located {
  /** Newest first. */
  snapshots: Snapshot[];
  /** The locations of the archives of other repositories that have had this name. Absent if there are none. */
  earlierArchives?: string[];
}

/** One piece of damage that a verification found. */
export interface Problem {
  kind: "log" | "pack" | "index" | "derived" | "lfs" | "connectivity";
  /** The key within the archive. */
  key: string;
  message: string;
}

export interface VerifyResult extends Located {
  /** `partial` means that the deadline was reached with no damage found yet, and the next verification continues. */
  status: "ok" | "damaged" | "partial";
  quick: boolean;
  checked: { entries: number; snapshots: number; packs: number; objects: number; lfsObjects: number };
  problems: Problem[];
  /** Kept snapshots that do not restore. A quick check does not work these out. */
  brokenSnapshots: number[];
  gaps: Gap[];
  unarchivedSubmodules: string[];
}

export interface RepairResult extends Located {
  status: "ok" | "repaired" | "damaged";
  /** What was done, one sentence each. */
  actions: string[];
  /** What remains wrong. */
  problems: Problem[];
  lostSnapshots: number[];
}

export interface AcknowledgeResult extends Located {
  /** The LFS objects that this call acknowledged, or whose acknowledgement it withdrew. */
  changed: string[];
  gaps: Gap[];
}

export interface CompactResult extends Located {
  status: "compacted" | "unchanged" | "partial";
  packsBefore: number;
  packsAfter: number;
  bytesBefore: number;
  bytesAfter: number;
}

export interface SweepResult {
  /** Keys deleted, or in a dry run to be deleted. */
  deleted: string[];
  deletedBytes: number;
  /** Keys still inside the grace period. */
  waiting: string[];
  /** Keys under Object Lock, left in place. */
  locked: string[];
  /** Keys that the log cannot account for, left in place. */
  unaccounted: string[];
}

/** A stored file that holds a purged object, or did. In a dry run, `state` is what it would be. */
export interface RemainingCopy {
  key: string;
  state: "deleted" | "waiting" | "locked" | "unaccounted";
}

export interface PurgeResult extends Omit<PruneResult, "kept" | "partial"> {
  /** `refused` means that the latest snapshot reaches the object, and nothing was changed. */
  status: "purged" | "refused" | "absent";
  object: string;
  /** The refs that reach the object: in the expired snapshots or, after a refusal, in the latest. */
  refs: RefName[];
  /** After a refusal in a metadata archive: the files of the latest snapshot that are the object. */
  paths?: string[];
  /** In a metadata archive: the new snapshot, which has the latest one's files and history without the object. */
  rewrittenAs?: number;
  /** After a refusal: the archive is a copy, which only its original can move on. */
  isCopy?: true;
  /** The tips that do not reach the object, and that only the expired snapshots had. */
  alsoLost: { ref: RefName; id: Oid; snapshot: number }[];
  copies: RemainingCopy[];
  /** The store that the archive was last copied to. */
  replica?: string;
}

export interface ForgetResult extends Located {
  dryRun: boolean;
  /** The log entry of the last snapshot. */
  latest: number | null;
  /** What the archive held. */
  snapshots: number;
  bytes: number;
  swept: SweepResult;
}

export interface PruneResult extends Located {
  dryRun: boolean;
  /** The deadline was reached, and the next prune continues. */
  partial?: true;
  /** Snapshots that this prune expires. */
  expired: number[];
  kept: number;
  droppedObjects: number;
  droppedLfsObjects: number;
  retiredPacks: number;
  swept: SweepResult;
}
