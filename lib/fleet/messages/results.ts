/** The results of `sync`, `status` and `doctor`. `--json` prints them, so their field names are released. */
import type { CopyLag } from "../../archive/copy-lag.ts";
import type { ArchiveStatus } from "../../archive/log/status-file.ts";
import type { ArchiveResult, DroppedCommits } from "../../archive/open/results.ts";
import { type ErrorCode, messageOf, toPackvaultError } from "../../base/errors.ts";
import type { FleetMetadata, MetadataHealth } from "./metadata-health.ts";
import type { GapSummary, MetadataResult, MetadataStatusField } from "./metadata.ts";
import type { Incident } from "./timeline.ts";

/** An error, as a result shows it. */
export interface Failure {
  code: ErrorCode;
  message: string;
}

export function failureOf(error: unknown): Failure {
  const { code, message } = toPackvaultError(error);
  return { code, message };
}

/** An event that a person should look at now. Unlike a CloudWatch alarm, an alert names the repository. */
export interface Alert {
  kind: "rewrite" | "mass-deletion" | "damage";
  repository: string;
  /** One line. */
  summary: string;
  /** What to do, with a command to paste. */
  advice: string;
  /** For a rewrite or a mass deletion: the first snapshot of the run that has it. */
  snapshot?: number;
  /** For a rewrite or a mass deletion: the snapshot to restore, or null if no good one was found. */
  lastGoodSnapshot?: number | null;
  /** The accounts that made those changes, as far as the forge has named them. */
  pushers?: string[];
  /** What each rewritten ref lost. */
  dropped?: DroppedCommits[];
}

/** The outcome of listing one source spec. */
export interface SourceReport {
  /** The source spec's URL. */
  source: string;
  /** How many repositories were selected, not counting wikis. After a failure, how many were found before it. */
  repositories: number;
  error?: Failure;
  /** Signs that a listing which succeeded may lack repositories. */
  warnings?: string[];
}

/** What became of one repository's issues, pull requests and releases. */
export type MetadataOutcome =
  | { status: MetadataResult["status"]; result: MetadataResult }
  /** An open gap is a failure that still has a `result`. */
  | { status: "failed"; error: Failure; result?: MetadataResult }
  /** The deadline came before its turn, or the rate limit allows no more until `resumeAt`. */
  | { status: "skipped"; resumeAt?: string; result?: undefined };

/** What `sync` did with one repository. Its `status` is that of the git data alone. */
export type SyncOutcome = GitOutcome & { metadata?: MetadataOutcome };

/** `absent` is a wiki that was never created or is gone: not a failure. */
type GitOutcome =
  | { repository: string; status: ArchiveResult["status"]; result: ArchiveResult }
  /** An LFS gap is a failure that still has a `result`. */
  | { repository: string; status: "failed"; error: Failure; result?: ArchiveResult }
  /** `skipped` means that the deadline came before the repository's turn. */
  | { repository: string; status: "absent" | "skipped" };

export interface SyncResult {
  /** `failed` if any source spec, repository or metadata failed, else `partial` if a limit left work undone. */
  status: "ok" | "partial" | "failed";
  sources: SourceReport[];
  counts: Record<SyncOutcome["status"], number>;
  /** Absent if no repository has metadata to archive. */
  metadataCounts?: Record<MetadataOutcome["status"], number>;
  /** Absent wikis are left out. */
  repositories: SyncOutcome[];
  /** Rewrites and mass deletions. They do not fail the sync, since the archive holds the snapshot before each. */
  alerts: Alert[];
}

/**
 * The states that `status` reports, worst first. All but `gone`, `unlisted` and `current` make the fleet unhealthy.
 */
export const repositoryStates = [
  /** The last verification found damage. */
  "damaged",
  /** Expected, and nothing is stored. */
  "missing",
  /** Behind its source, or not known to match it. */
  "stale",
  /** The git data is current, and LFS objects are missing, or its metadata archive has a problem. */
  "incomplete",
  /** An archive under a source spec whose forge no longer lists the repository. */
  "gone",
  /** An archive under no source spec, or one that the filters leave out. */
  "unlisted",
  "current",
] as const;

export type RepositoryState = (typeof repositoryStates)[number];

/** How one archive's copy in the replica is doing. The fields of `CopyLag` are set if it is behind or stale. */
export interface CopyStatus extends Partial<CopyLag> {
  /** `stale` is behind for longer than `staleAfter`. `failed` is damaged, unreadable, or not a copy of this archive. */
  state: "current" | "behind" | "stale" | "failed";
  error?: Failure;
}

export interface ReplicaStatus {
  /** False when a copy is stale or failed or has lost its original, or a live check cannot read the replica. */
  ok: boolean;
  location: string;
  counts: Record<CopyStatus["state"], number>;
  /** The time of the oldest change that it lacks. */
  since?: string;
  /** The copies whose originals are missing from the store. Absent if there are none. */
  lostOriginals?: Alert[];
  /** Why it cannot be read. The counts then come from what `copy` has noted in the store. */
  error?: Failure;
}

type Recorded = Pick<
  ArchiveStatus,
  "lastAttemptAt" | "lastMatchAt" | "lastError" | "lastVerification" | "summary"
>;

/** How the archive with a repository's issues and releases is doing, by its `status.json`. */
export interface MetadataStatus
  extends
    MetadataHealth,
    Recorded,
    GapSummary,
    Pick<MetadataStatusField["metadata"], "fullPassAt" | "isUnfinished" | "resumeAt"> {
  /** Where it is, or will be. */
  location: string;
  /** For a problem: what to do, with a command to paste. */
  advice?: string;
  replica?: CopyStatus;
}

export interface RepositoryStatus extends Recorded {
  repository: string;
  /** The archive's directory or S3 URL. */
  location: string;
  /** Whether it should have a current archive. */
  expected: boolean;
  state: RepositoryState;
  /** Set with `metadata`: the state of the git data alone. */
  gitState?: RepositoryState;
  /** Why it is not current, as a clause that can follow "because". */
  reason?: string;
  /** What the archive lacks, one phrase each: LFS objects, history behind a shallow source. */
  gaps: string[];
  unarchivedSubmodules: string[];
  /** Absent if no replica is set, or the archive has no snapshot. */
  replica?: CopyStatus;
  /** Absent if it has no metadata archive, and should have none. The other fields are about the git data. */
  metadata?: MetadataStatus;
}

export interface FleetStatus {
  /**
   * False when a source spec could not be listed, an expected repository is not current, or there is damage, a serious
   * incident, an unread log or a replica that is not `ok`.
   */
  ok: boolean;
  time: string;
  store: string;
  /** True if refs were compared with the sources, false if only each archive's `status.json` was read. */
  live: boolean;
  counts: Record<RepositoryState | "expected", number>;
  bytes: number;
  sources: SourceReport[];
  /** Problems first. */
  repositories: RepositoryStatus[];
  /** How far back `incidents` go. */
  since: string;
  /** Newest first. */
  incidents: Incident[];
  /** The archives whose recent log entries could not all be read, and may hide an incident. Absent if there are none. */
  unreadLogs?: { location: string; error: Failure }[];
  /** Absent if no replica is set. */
  replica?: ReplicaStatus;
  /** Absent if no repository has `metadata`. */
  metadata?: FleetMetadata;
}

/** The outcome of one of `doctor`'s checks. */
export interface Check {
  /** Such as "store: create-only writes". */
  name: string;
  status: "ok" | "warning" | "failed";
  message: string;
}

export function failedCheck(name: string, error: unknown): Check {
  return { name, status: "failed", message: messageOf(error) };
}

/** Runs a check, which returns its message on success and throws on failure. */
export async function runCheck(name: string, check: () => Promise<string>): Promise<Check> {
  try {
    return { name, status: "ok", message: await check() };
  } catch (error) {
    return failedCheck(name, error);
  }
}

export interface DoctorResult {
  /** False when any check failed. */
  ok: boolean;
  checks: Check[];
}
