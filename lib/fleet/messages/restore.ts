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
