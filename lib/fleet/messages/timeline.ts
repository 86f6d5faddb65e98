/** The result of `log --all`, and the incidents in that of `status`. `--json` prints them. */
import type { RepositorySettings } from "../../archive/log/profile.ts";
import type { Snapshot } from "../../archive/open/results.ts";
import type { ErrorCode } from "../../base/errors.ts";
import type { RefName } from "../../git/ref-name.ts";

/** A way in which a source lost something. A scheduled deletion is a project that GitLab is about to delete. */
export type Mark = "rewrite" | "deletion" | "vanished" | "scheduled-deletion";

export type TimelineEvent = {
  /** When a run saw it. */
  time: string;
  /** The repository's URL from then on. */
  repository: string;
  /** The archive's directory or S3 URL. */
  location: string;
  marks: Mark[];
} & (
  | ({ kind: "snapshot" } & Snapshot)
  | { kind: "renamed"; from: string }
  | { kind: "settings"; settings: { name: keyof RepositorySettings; old: unknown; new: unknown }[] }
  | { kind: "vanished" | "returned" }
);

export interface Timeline {
  since: string | null;
  /** Newest first. */
  events: TimelineEvent[];
  /** The archives whose logs could not be read. */
  failed: { location: string; error: { code: ErrorCode; message: string } }[];
}

/** A recent loss at a source that has not been undone. */
export interface Incident {
  kind: Mark;
  /** When a run saw it. For a repository that no run has yet recorded as gone, when one last found it. */
  time: string;
  repository: string;
  location: string;
  /** The branches and tags that were rewritten or deleted. */
  refs: RefName[];
  pushers: string[];
  /** Whether it makes the fleet unhealthy. */
  isSerious: boolean;
  /** The command that undoes it. Absent if no snapshot from before it is kept. */
  undo?: string;
}
