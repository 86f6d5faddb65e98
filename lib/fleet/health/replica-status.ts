/** The part of `status` that says how far the replica is behind. */
import { compareWithCopy, type CopyLag, lagAfter } from "../../archive/copy-lag.ts";
import { assertApart } from "../../archive/copy/lineage.ts";
import { listArchives } from "../../archive/log/location.ts";
import { type ArchiveStatus, notedCopyEntry } from "../../archive/log/status-file.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { assertReachable, isReplica, openReplica } from "../credentials/replica.ts";
import { parallelStatusReads, type StoredStatuses } from "../discovery/stored-statuses.ts";
import {
  type Alert,
  type CopyStatus,
  failureOf,
  type ReplicaStatus,
  type RepositoryStatus,
} from "../messages/results.ts";
import { upkeepRecordOf } from "../messages/stored.ts";
import { findLostOriginal } from "./lost-folders.ts";

export class ReplicaCheck {
  private constructor(
    private readonly store: Store,
    private readonly options: { live: boolean; staleAfterMs: number },
    private readonly location: string,
    /** Undefined if it cannot be read. */
    private readonly replica: Store | undefined,
    private error?: ReplicaStatus["error"],
  ) {}

  /** Returns undefined if no replica is set, or if `store` is the replica. */
  static async open(
    settings: Settings,
    store: Store,
    options: ReplicaCheck["options"],
  ): Promise<ReplicaCheck | undefined> {
    const { location } = settings.replica;
    if (location === undefined || (await isReplica(store, settings))) return undefined;
    try {
      const replica = (await openReplica(settings))!;
      await assertApart(store, replica);
      await assertReachable(replica);
      return new ReplicaCheck(store, options, location, replica);
    } catch (error) {
      return new ReplicaCheck(store, options, location, undefined, failureOf(error));
    }
  }

  /** Returns how one archive's copy is doing, or undefined if the archive has no snapshot yet. */
  async statusOf(key: string, status: ArchiveStatus | undefined): Promise<CopyStatus | undefined> {
    if (!status?.summary?.snapshot) return undefined;
    try {
      const lag = await this.lagOf(key, status);
      if (!lag) return { state: "current" };
      const isStale = Date.now() - Date.parse(lag.since) > this.options.staleAfterMs;
      return { state: isStale ? "stale" : "behind", ...lag };
    } catch (error) {
      return { state: "failed", error: failureOf(error) };
    }
  }

  /** Returns an alert for each copy whose original is missing. */
  async lostOriginals(stored: StoredStatuses): Promise<Alert[]> {
    const { store, replica } = this;
    if (!replica) return [];
    try {
      const found = await mapParallel(await listArchives(replica), parallelStatusReads, async (key) =>
        (await stored.read(key))?.summary ? undefined : findLostOriginal(key, store, replica),
      );
      return found.flatMap((lost) => lost?.alert ?? []);
    } catch (error) {
      this.error = failureOf(error);
      return [];
    }
  }

  summary(repositories: readonly RepositoryStatus[], lostOriginals: Alert[]): ReplicaStatus {
    const { location, error, options } = this;
    const copies = repositories.flatMap(({ replica, metadata }) =>
      [replica ?? [], metadata?.replica ?? []].flat(),
    );
    const counts = { current: 0, behind: 0, stale: 0, failed: 0 };
    for (const { state } of copies) counts[state]++;
    const [since] = copies.flatMap((copy) => copy.since ?? []).sort();
    const ok = counts.stale + counts.failed + lostOriginals.length === 0 && !(error && options.live);
    return {
      ok,
      location,
      counts,
      ...(since && { since }),
      ...(lostOriginals.length > 0 && { lostOriginals }),
      ...(error && { error }),
    };
  }

  /** Asks the replica, unless it cannot be read, or the check is not live and the store notes a complete copy. */
  private async lagOf(key: string, status: ArchiveStatus): Promise<CopyLag | undefined> {
    const { store, replica, location, options } = this;
    const noted = notedCopyEntry(status, location);
    const last = status.summary!.entry ?? status.summary!.snapshot!;
    const isTrusted = !options.live && noted >= last && !upkeepRecordOf(status).replica?.isDamaged;
    return replica && !isTrusted
      ? compareWithCopy(key, store, replica)
      : lagAfter(store.at(key), noted, last);
  }
}
