/** The `forget` operation: expires every snapshot of an archive and retires all its data. The log stays. */
import { PackvaultError } from "../base/errors.ts";
import { lastSnapshotEntry } from "./log/copied.ts";
import { isForgotten } from "./log/expiry.ts";
import type { Change } from "./log/format.ts";
import { cursorKey } from "./log/keys.ts";
import type { ArchiveName } from "./log/location.ts";
import type { State } from "./log/state.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { SweepOptions } from "./open/options.ts";
import { commitRebasing } from "./open/rebase.ts";
import type { ForgetResult } from "./open/results.ts";
import { saveStatus, storedBytes } from "./open/status.ts";
import { deleteUnfinishedFiles } from "./packs/pack-graph.ts";
import { lfsRetirements } from "./prune/expire.ts";
import { keptSnapshots } from "./snapshots/kept-snapshots.ts";
import { changeBetween } from "./snapshots/lost-entries.ts";
import { sweepArchive } from "./sweep.ts";

export interface ForgetOptions extends SweepOptions {
  /** The latest snapshot that a dry run found. If there is a newer one, the repository is back, and nothing changes. */
  latest?: number | null;
}

/** Forgets an archive, and sweeps. It does not check that the repository has gone. */
export function forget(name: ArchiveName, options: ForgetOptions): Promise<ForgetResult> {
  const { dryRun = false } = options;
  return withOpenArchive(name, options, async (archive) => {
    await archive.loadExisting();
    const { state } = archive;
    const { latest = latestOf(state) } = options;
    let snapshots = 0;
    for await (const snapshot of keptSnapshots(archive)) snapshots += Number(Boolean(snapshot.view));
    const lfs = [...state.lfs.values()].filter((record) => record.state === "stored");
    const bytes = lfs.reduce((sum, { size }) => sum + size, storedBytes(state.packs));
    if (!dryRun && !(isForgotten(state) && state.packs.length === 0)) {
      // A later run must not take the place that was noted for the forgotten snapshots for its own.
      if (archive.isMetadata) await archive.store.delete(cursorKey);
      await commitRebasing(archive, async () => {
        if (latestOf(archive.state) !== latest) throw cameBack();
        return forgetting(archive);
      });
      await archive.publish();
      await deleteUnfinishedFiles(archive);
    }
    const swept = await sweepArchive(archive, { isDryRun: dryRun });
    if (!dryRun) await saveStatus(archive);
    return { ...archive.located, dryRun, latest, snapshots, bytes, swept };
  });
}

function latestOf(state: State): number | null {
  return lastSnapshotEntry(state) || null;
}

function cameBack(): PackvaultError {
  return new PackvaultError("conflict", "a run has just archived this repository, so nothing was forgotten", {
    remedy: "Check whether it has come back.",
  });
}

/** Returns the change that leaves the archive with no ref, no object and no snapshot that restores. */
function forgetting({ state, now }: OpenArchive): Change {
  const head = state.head && "id" in state.head ? null : state.head;
  return {
    kind: "prune",
    keptFrom: state.entry + 1,
    ...(state.expired && { expired: [] }),
    refs: {},
    ...changeBetween(state, { refs: new Map(), head, shallow: [] }),
    shallowSource: [],
    packs: { added: [], retired: state.packs },
    lfs: lfsRetirements([...state.lfs], now()),
    submodules: null,
    step: null,
  };
}
