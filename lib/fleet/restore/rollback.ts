/** What goes with moving refs back by force: archiving the remote before and after, and resuming at the same snapshot. */
import * as v from "valibot";
import { loadState } from "../../archive/log/manifest.ts";
import { isSameName } from "../../archive/log/profile.ts";
import { type ArchiveStatus, StatusFile } from "../../archive/log/status-file.ts";
import { messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import { publishAlert } from "../health/alerts.ts";
import { runTarget } from "../jobs/run-target.ts";
import { rollbackSchema, type RollbackField } from "../messages/stored.ts";

/** What a rollback restores. */
type Goal = Omit<RollbackField["rollback"], "url">;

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
    key: string,
  ) {
    this.status = new StatusFile(store.at(key));
  }

  /** Returns what an unfinished rollback to this remote was restoring. */
  async unfinished(): Promise<Goal | undefined> {
    const status = await this.status.read();
    if (!v.is(rollbackSchema, status) || !isSameName(status.rollback.url, this.target.repository.url))
      return undefined;
    return status.rollback;
  }

  /** Archives the remote, and returns the refs that the store then holds. */
  async preserve({ snapshot, profile }: Goal): Promise<Map<RefName, Oid>> {
    await this.record({ url: this.target.repository.url, snapshot, profile });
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
    return new Map(Array.from(refs, ([name, { id }]) => [name, id]));
  }

  /** Archives the remote as the rollback left it, so that the rewritten state is no longer the latest snapshot. */
  async finish(isComplete: boolean): Promise<void> {
    if (!(await this.unfinished())) return;
    const { outcome } = await runTarget(this.target, this.settings, { store: this.store });
    if (outcome.status === "failed" && !outcome.result)
      this.warn(`the rollback is not archived yet: ${outcome.error.message}`);
    else if (isComplete) await this.record(undefined);
  }

  private async record(rollback: RollbackField["rollback"] | undefined): Promise<void> {
    const patch: Partial<ArchiveStatus & RollbackField> = { rollback };
    await this.status.update(() => patch);
  }

  private warn(message: string): void {
    this.target.options.report?.({ kind: "warning", message: printable(message) });
  }
}
