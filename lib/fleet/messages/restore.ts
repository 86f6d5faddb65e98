/** The results of restoring to a forge. `--json` prints them. */
import type { RepositorySettings } from "../../archive/log/profile.ts";
import type { LeftOut } from "../../archive/open/results.ts";
import type { PushResult } from "../../archive/restore/push-types.ts";
import type { Failure } from "./results.ts";

/** A setting in which a repository differed from its profile. In a dry run, `set` means that it would be. */
export interface SettingChange {
  name: keyof RepositorySettings;
  old: unknown;
  new: unknown;
  /** `kept` means that the restore left the repository's own value. */
  status: "set" | "kept" | "refused";
  reason?: string;
}

export interface RestoredRepository extends PushResult {
  /** Set if the repository was created, or in a dry run would be. */
  created?: true;
  settings: SettingChange[];
  /** Where the remote's refs from before a rollback are archived. */
  preserved?: { location: string; snapshot: number };
  /** Absent if there is no metadata archive, or it was not asked for. */
  metadata?: RestoredMetadata;
}

export interface RestoreOwnerResult {
  dryRun?: true;
  /** The URLs of the owners that were created, or in a dry run would be. */
  createdOwners: string[];
  /** Repositories and wikis. One may still lack refs or LFS objects: see its `updates` and `gaps`. */
  restored: RestoredRepository[];
  failed: { repository?: string; location: string; destination?: string; error: Failure }[];
  leftOut: LeftOut[];
}

export type MetadataKind =
  "issues" | "pullRequests" | "comments" | "labels" | "milestones" | "releases" | "files" | "protections";

/** Something of a metadata archive that did not come back. */
export interface RestoreGap {
  /**
   * - `failed`: the forge refused it.
   * - `missing`: the archive lacks it, or what it needs.
   * - `withheld`: it waits for something that `reason` names.
   * - `omitted`: the destination cannot hold it. Only this kind leaves the restore complete.
   */
  kind: "failed" | "missing" | "withheld" | "omitted";
  /** Such as "issue #3". It is safe to print, and so is `reason`. */
  what: string;
  reason: string;
}

/** What became of a repository's issues, pull requests and releases, or in a dry run what would. */
export interface RestoredMetadata {
  /** `skipped` means that the destination has no API for them, or that there is no snapshot for the time. */
  status: "restored" | "incomplete" | "skipped";
  /** The metadata archive, and the snapshot of it that was used. */
  location: string;
  snapshot?: number;
  time?: string;
  /** What the forge showed after it was written. A pull request that became an issue counts under `issues`. */
  created: Record<MetadataKind, number>;
  /** How many issues, pull requests and releases the destination had already. */
  existing: number;
  /** How many of those an earlier restore had left unfinished, and this one wrote to. */
  resumed: number;
  /** The items that have another number than they had, such as `{ from: "!2", to: "#14" }`. */
  renumbered: { from: string; to: string }[];
  gaps: RestoreGap[];
  /** What stopped the restore before its end. */
  error?: Failure;
}
