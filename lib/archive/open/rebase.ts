/** Lets work that takes long commit in an archive that is being pushed to, without starting again after each push. */
import { hasCode } from "../../base/errors.ts";
import type { Change, LogEntry } from "../log/format.ts";
import type { State } from "../log/state.ts";
import type { OpenArchive } from "./open-archive.ts";

const maxRaces = 100;
/** The kinds of entry that take no object out of the live packs, and correct nothing in the log. */
const routineKinds = ["snapshot", "lfs", "compact", "sweep", "profile"];

/**
 * Commits the change that `plan` returns for the archive's state, if any. When other runs commit first, `plan` is asked
 * again with their entries, and may return `outdated`. Then, or if an entry is not a routine one, this throws `conflict`,
 * and the caller must start again.
 */
export async function commitRebasing(
  archive: OpenArchive,
  plan: (newer: LogEntry[]) => Promise<Change | "outdated" | undefined>,
): Promise<State | undefined> {
  let newer: LogEntry[] = [];
  let conflict: unknown;
  for (let races = 0; ; races++) {
    const change = await plan(newer);
    if (change === "outdated") throw conflict;
    try {
      return change && (await archive.commit(archive.state, change));
    } catch (error) {
      if (!hasCode(error, "conflict") || races === maxRaces) throw error;
      conflict = error;
      newer = await archive.catchUp();
      if (newer.length === 0 || !newer.every(isRoutine)) throw error;
    }
  }
}

/** A copied entry is not routine, since it can change which snapshots have expired. */
function isRoutine({ kind, copied }: LogEntry): boolean {
  return routineKinds.includes(kind) && !copied;
}
