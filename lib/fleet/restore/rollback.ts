/** What goes with moving refs back by force: archiving the remote before and after, and resuming at the same snapshot. */
import * as v from "valibot";
import { loadState } from "../../archive/log/manifest.ts";
import { isSameName } from "../../archive/log/profile.ts";
import { type ArchiveStatus, StatusFile } from "../../archive/log/status-file.ts";
import { withOpenArchive } from "../../archive/open/open-archive.ts";
import type { PushedRef } from "../../archive/restore/push-types.ts";
import { openSnapshot } from "../../archive/snapshots/open-snapshot.ts";
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { hourMs } from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { isBranchOrTag, type RefName } from "../../git/ref-name.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import { publishAlert } from "../health/alerts.ts";
import { runTarget } from "../jobs/run-target.ts";
import {
  rollbackSchema,
  type RollbackField,
  type RolledBackField,
  rolledBackOf,
} from "../messages/stored.ts";

/** How many forced updates `status.json` remembers. */
const maxNoted = 100;

/** What a rollback restores. */
type Goal = Pick<RollbackField["rollback"], "snapshot" | "profile">;

/**
 * Archiving the remote makes its rewritten state the latest snapshot. A second try without a time would take that for
 * the one to restore, so `status.json` holds the snapshot's number and its profile until the rollback is complete.
 */
export class Rollback {
  /** The snapshot that holds the remote's refs from before the rollback, once there is one. */
  preserved: { location: string; snapshot: number } | undefined;
  private readonly status: StatusFile;

  /** `key` is the archive that is restored, and `target` the remote. */
  constructor(
    private readonly target: Target,
    private readonly settings: Settings,
    private readonly store: Store,
    private readonly key: string,
  ) {
    this.status = new StatusFile(store.at(key));
  }

  /**
   * Returns what an unfinished rollback to this remote was restoring. Throws if others have pushed since: their work may
   * be wanted, or be more of the attack.
   */
  async unfinished(): Promise<(Goal & { startedMs: number }) | undefined> {
    const begun = await this.read();
    if (!begun || !(await this.hasOtherChanges(begun))) return begun;
    const problem = `a rollback to snapshot ${begun.snapshot} was not finished, and the repository has changed since`;
    throw new PackvaultError("usage", problem, {
      remedy: "Say which state to restore with --at. packvault log shows what changed.",
    });
  }

  /** Archives the remote, and returns the refs that the store then holds. */
  async preserve({ snapshot, profile }: Goal): Promise<Map<RefName, Oid>> {
    const begun = { url: this.target.repository.url, snapshot, profile, startedMs: Date.now() };
    await this.record(begun);
    const { outcome, key, alerts } = await runTarget(this.target, this.settings, { store: this.store });
    for (const alert of alerts)
      await publishAlert(alert, this.settings.alarmTopic).catch((error: unknown) =>
        this.warn(messageOf(error)),
      );
    if (outcome.status === "failed" && !outcome.result) throw outcome.error;
    // LFS objects that the remote itself lacks must not block a rollback.
    if (outcome.status === "failed") this.warn(`of its present state, ${outcome.error.problem}`);
    const { refs, snapshot: latest } = (await loadState(this.store.at(key!))).state;
    if (latest) this.preserved = { location: this.store.at(key!).location, snapshot: latest.number };
    await this.record({ ...begun, preserved: key === this.key ? latest?.number : snapshot });
    return new Map(Array.from(refs, ([name, { id }]) => [name, id]));
  }

  /** Archives the remote as the rollback left it, so that the rewritten state is no longer the latest snapshot. */
  async finish(updates: readonly PushedRef[], isComplete: boolean): Promise<void> {
    if (!(await this.read())) return;
    const { outcome, key } = await runTarget(this.target, this.settings, { store: this.store });
    if (outcome.status === "failed" && !outcome.result)
      return this.warn(`the rollback is not archived yet: ${outcome.error.message}`);
    const forced = updates.flatMap(({ status, old, new: id }) => (status === "forced" ? `${old} ${id}` : []));
    await new StatusFile(this.store.at(key!)).update((status): Partial<ArchiveStatus> & RolledBackField => ({
      rolledBack: [...new Set([...rolledBackOf(status), ...forced])].slice(-maxNoted),
    }));
    if (isComplete) await this.record(undefined);
  }

  private async read(): Promise<RollbackField["rollback"] | undefined> {
    const status = await this.status.read();
    const isHere =
      v.is(rollbackSchema, status) && isSameName(status.rollback.url, this.target.repository.url);
    return isHere ? status.rollback : undefined;
  }

  /** Whether the latest snapshot has a branch or tag at an id that the rollback neither found nor restores. */
  private async hasOtherChanges({
    snapshot,
    preserved,
    startedMs,
  }: RollbackField["rollback"]): Promise<boolean> {
    // It was cut short while it archived the remote, so what it found is unknown.
    if (preserved === undefined) return Date.now() - startedMs > hourMs;
    return withOpenArchive({ key: this.key }, { store: this.store }, async (archive) => {
      await archive.loadExisting();
      const known = await Promise.all([snapshot, preserved].map((number) => openSnapshot(archive, number)));
      const isKnown = (ref: RefName, id: Oid): boolean =>
        known.some(({ view }) => view.refs.get(ref)?.id === id);
      return [...archive.state.refs].some(([ref, { id }]) => isBranchOrTag(ref) && !isKnown(ref, id));
    });
  }

  private async record(rollback: RollbackField["rollback"] | undefined): Promise<void> {
    const patch: Partial<ArchiveStatus & RollbackField> = { rollback };
    await this.status.update(() => patch);
  }

  private warn(message: string): void {
    this.target.options.report?.({ kind: "warning", message: printable(message) });
  }
}
