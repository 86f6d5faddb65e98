/** One archive in one store, the main one or the replica, with the steps of upkeep that both have. */
import { parentOfMetadata } from "../../archive/log/location.ts";
import { type ArchiveStatus, readStatus, StatusFile } from "../../archive/log/status-file.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import type { VerifyResult } from "../../archive/open/results.ts";
import { hasRules } from "../../archive/prune/rules.ts";
import { sweep } from "../../archive/sweep.ts";
import { verify } from "../../archive/verify.ts";
import { hasCode } from "../../base/errors.ts";
import { damageAlert } from "../health/alerts.ts";
import type { Monitor } from "../health/monitor.ts";
import type { Alert } from "../messages/results.ts";
import { type UpkeepField, type UpkeepRecord, upkeepRecordOf } from "../messages/stored.ts";
import type { StoreUpkeep } from "../messages/upkeep.ts";
import type { ConfiguredRetention } from "./configured-retention.ts";
import { hashOf, mayLapse, pruneDueMs } from "./due.ts";
import { applyRetention } from "./retention.ts";

type Verdict = Pick<VerifyResult, "status" | "repository" | "problems" | "brokenSnapshots">;

export class KeptArchive {
  /** As of the last step. */
  status: ArchiveStatus | undefined;

  /** The steps add what they do to `done`. */
  constructor(
    readonly key: string,
    readonly options: CommonOptions,
    readonly done: StoreUpkeep,
    readonly isReplica: boolean,
    private readonly monitor: Monitor,
  ) {}

  get repository(): string {
    return this.status?.repository || this.key;
  }

  async refresh(): Promise<this> {
    this.status = await readStatus(this.options.store, { key: this.key });
    this.done.damaged = this.done.verification === "damaged" || this.status?.lastVerification?.ok === false;
    return this;
  }

  /** Verifies in full, and returns the alert that any damage calls for. `empty` means that nothing was ever archived. */
  async verify(): Promise<"ok" | "partial" | "empty" | Alert> {
    const { key, options, done, monitor, isReplica } = this;
    const verdict = await verify({ key }, options).catch((error: unknown) => {
      if (hasCode(error, "damaged")) return this.recordUnreadable(error.message);
      if (!hasCode(error, "not-found")) throw error;
      return this.status?.summary ? this.recordUnreadable("its log is missing") : undefined;
    });
    if (!verdict) return "empty";
    if (verdict.status === "partial") return "partial";
    done.verification = verdict.status;
    done.damaged = verdict.status === "damaged";
    const repository = verdict.repository || this.repository;
    if (verdict.status === "ok") {
      monitor.measure({ Verified: 1 });
      monitor.log("info", "verified", { repository, ...(isReplica && { replica: true }) });
      return "ok";
    }
    const alert = damageAlert(verdict, options.store, { key, status: this.status });
    const copyNoun = `${parentOfMetadata(key) ? "Its metadata archive's" : "Its"} copy in the replica`;
    return isReplica
      ? { ...alert, summary: alert.summary.replace(/^The (metadata )?archive/, copyNoun) }
      : alert;
  }

  /**
   * Applies the rules, if there are any, and sweeps. Snapshots after the log entry `copiedUpTo` stay. Returns false if
   * the deadline came first, and otherwise notes what `pruneDueMs` needs.
   */
  async prune({ rules, names, copiedUpTo }: ConfiguredRetention): Promise<boolean> {
    const { key, status, done, monitor } = this;
    const options = { ...this.options, copiedUpTo };
    const { expired, kept, swept, partial } = hasRules(rules)
      ? await applyRetention(key, rules, options)
      : { expired: [], kept: 0, swept: await sweep({ key }, options), partial: false };

    done.expired = [...done.expired, ...expired];
    done.sweptBytes += swept.deletedBytes;
    const fields = { repository: this.repository, ...(this.isReplica && { replica: true }) };
    if (expired.length > 0) {
      monitor.measure({ ExpiredSnapshots: expired.length });
      monitor.log("info", "expired", { ...fields, snapshots: expired.length });
    }
    if (swept.deleted.length + swept.locked.length > 0) {
      monitor.measure({ SweptBytes: swept.deletedBytes });
      monitor.log("info", "swept", { ...fields, deleted: swept.deleted.length, locked: swept.locked.length });
    }
    if (partial) return false;

    const pruned = {
      at: new Date().toISOString(),
      verifiedAt: status?.lastVerification?.at,
      entry: status?.summary?.entry,
      rules: hashOf(rules),
      ...(names && names.length > 1 && { names }),
      isWaiting: swept.waiting.length > 0 || mayLapse(status, rules, kept),
    };
    if (pruned.isWaiting || pruneDueMs(status, rules) < Infinity) await this.record({ pruned });
    return true;
  }

  /** Changes fields of upkeep's record in the status. A folder without a status gets none. */
  async record(fields: UpkeepRecord): Promise<void> {
    if (!this.status) return;
    await new StatusFile(this.options.store.at(this.key)).update((status) => {
      const patch: Partial<ArchiveStatus> & UpkeepField = {
        upkeep: { ...upkeepRecordOf(status), ...fields },
      };
      this.status = { ...status, ...patch };
      return patch;
    });
  }

  /** Records an archive that cannot even be opened as damaged, so that `packvault status` shows it. */
  private async recordUnreadable(message: string): Promise<Verdict> {
    const lastVerification = { at: new Date().toISOString(), ok: false, quick: false, entry: 0, problems: 1 };
    const file = new StatusFile(this.options.store.at(this.key));
    await file.update(() => ({ lastVerification, verifying: undefined }));
    const problems = [{ kind: "log" as const, key: "log/", message }];
    return { status: "damaged", repository: "", problems, brokenSnapshots: [] };
  }
}
