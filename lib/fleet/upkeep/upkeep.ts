/**
 * One archive's upkeep, for the functions and the CLI alike: verification, the copy to the replica, retention and the
 * sweep, and then the replica's own. The copy comes before retention, so that nothing expires that was never copied.
 */
import type { CommonOptions, Retention } from "../../archive/open/options.ts";
import { hasCode, type PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { dayMs } from "../../base/quantities.ts";
import type { Store } from "../../store/store.ts";
import { retentionOf } from "../config/retention.ts";
import { damageAlert } from "../health/alerts.ts";
import { type NoticeContext, raiseAlert } from "../health/notify.ts";
import type { Alert } from "../messages/results.ts";
import { type UpkeepRecord, upkeepRecordOf } from "../messages/stored.ts";
import type { StoreUpkeep, UpkeepOutcome, UpkeepStep } from "../messages/upkeep.ts";
import { pruneDueMs, replicaSettingsOf, verificationDueMs } from "./due.ts";
import { KeptArchive } from "./kept-archive.ts";
import { copyArchive, openReplica } from "./TEMP.ts";

/** What all the archives of one run or invocation share. */
export interface UpkeepContext extends NoticeContext {
  startedMs: number;
  /** Resolves to undefined if no replica is set. */
  replica(): Promise<Store | undefined>;
}

export function upkeepContext(context: NoticeContext): UpkeepContext {
  let replica: Promise<Store | undefined> | undefined;
  return { ...context, startedMs: Date.now(), replica: () => (replica ??= openReplica(context.settings)) };
}

export interface UpkeepPlan {
  /**
   * When an archive is verified. `spread` is at its own place in the period, and `plain` is once `verifyEvery` has
   * passed. `resume` is only to finish a verification, in a job that has already done one if it was due.
   */
  verifies: "spread" | "plain" | "resume";
  /** Applies retention and sweeps even if that is not due. */
  prunes?: boolean;
}

export class Upkeep {
  readonly alerts: Alert[] = [];
  /** The steps of the last `run` that failed. */
  failures: { step: UpkeepStep; error: PackvaultError }[] = [];
  /** Whether the deadline ended the last `run`. */
  isPartial = false;
  /** Whether the folder turned out to hold only a name file, or the record of a failure. */
  isEmpty = false;
  private repository: string;
  private readonly inStore: StoreUpkeep = { damaged: false, expired: [], sweptBytes: 0 };
  private inReplica: UpkeepOutcome["replica"];

  constructor(
    private readonly key: string,
    private readonly context: UpkeepContext,
    private readonly plan: UpkeepPlan,
  ) {
    this.repository = key;
  }

  /** What all calls of `run` have done. */
  get outcome(): UpkeepOutcome {
    const { repository, inStore, inReplica, failures } = this;
    const isDamaged = inStore.damaged || inReplica?.damaged;
    return {
      repository,
      location: this.context.store.at(this.key).location,
      status: isDamaged ? "damaged" : failures.length > 0 ? "failed" : this.isPartial ? "partial" : "ok",
      ...inStore,
      ...(inReplica && { replica: inReplica }),
      errors: failures.map(({ step, error: { code, message } }) => ({ step, code, message })),
    };
  }

  /** Does what is due. A step that fails is noted in `failures`, and the steps that do not depend on it go on. */
  async run(options: CommonOptions): Promise<void> {
    this.failures = [];
    this.isPartial = false;
    const archive = await this.attempt("verify", () => KeptArchive.open(this.key, options));
    if (!archive) return;
    this.repository = archive.status?.repository || this.key;
    const isSound = await this.verifyIfDue(archive);
    const hasReplica = this.context.settings.replica.location !== undefined;
    const isCopied = hasReplica && !this.inStore.damaged && (await this.copy(archive));
    if (isSound && !this.isEmpty && !this.inStore.damaged) {
      // While the replica is behind or damaged, the store may hold the only copy of a snapshot, so it only sweeps.
      const isSafe = !hasReplica || (isCopied && !upkeepRecordOf(archive.status).replica?.isDamaged);
      await this.pruneIfDue(archive, async () =>
        isSafe ? retentionOf(this.context.settings, await archive.repository()) : {},
      );
    }
    const replica = hasReplica && !this.isEmpty ? await this.keepReplica(archive, isCopied) : undefined;
    await this.recordEnd(archive, replica);
  }

  /** Returns whether the archive is intact, as far as is known. */
  private async verifyIfDue(archive: KeptArchive): Promise<boolean> {
    const { status } = archive;
    const { verifies } = this.plan;
    const found = this.foundIn(archive);
    const key = verifies === "plain" ? undefined : this.key;
    const isDue =
      verifies === "resume" && this.isInStore(archive)
        ? !status?.lastVerification || status.verifying !== undefined
        : verificationDueMs(key, status, this.context.settings.verifyEveryMs) <= Date.now();
    if (found.verification) return !found.damaged;
    found.damaged = archive.isDamaged;
    return isDue ? this.verify(archive) : !found.damaged;
  }

  /** Verifies, and raises an alert for damage. Returns whether the archive was found intact. */
  private async verify(archive: KeptArchive): Promise<boolean> {
    const { monitor } = this.context;
    const isInStore = this.isInStore(archive);
    const verdict = await this.attempt(isInStore ? "verify" : "verify-replica", async () => {
      try {
        if (isInStore) await archive.record({ startedAt: new Date().toISOString() });
        return await archive.verify();
      } catch (error) {
        if (!hasCode(error, "not-found")) throw error;
        if (isInStore) this.isEmpty = true;
        return undefined;
      }
    });
    if (verdict?.status === "partial") this.isPartial = true;
    if (!verdict || verdict.status === "partial") return false;

    const repository = (this.repository = verdict.repository || this.repository);
    const { store } = archive.options;
    Object.assign(this.foundIn(archive), { verification: verdict.status, damaged: verdict.status !== "ok" });
    if (verdict.status === "ok") {
      monitor.measure({ Verified: 1 });
      monitor.log("info", isInStore ? "verified" : "verified the replica", { repository });
      return true;
    }
    // Another repository may have the name of one that has gone.
    const name = archive.status?.summary?.profile?.gone ? store.at(this.key).location : repository;
    const alert = damageAlert({ ...verdict, repository }, store.location, name);
    this.alerts.push(alert);
    await raiseAlert(alert, this.context, this.key, store);
    return false;
  }

  /** Returns whether the replica now has all that the store had. */
  private async copy(archive: KeptArchive): Promise<boolean> {
    const result = await this.attempt("copy", async () =>
      copyArchive(this.key, { ...archive.options, to: (await this.context.replica())! }),
    );
    const copy = result?.status ?? (this.isPartial ? "partial" : "failed");
    this.inReplica ??= { damaged: false, expired: [], sweptBytes: 0 };
    if (copy !== "unchanged" || !this.inReplica.copy) this.inReplica.copy = copy;
    if (copy === "partial") this.isPartial = true;
    if (copy === "copied") this.context.monitor.log("info", "copied", { repository: this.repository });
    await this.confirmDamage(archive, "copy");
    return copy === "copied" || copy === "unchanged";
  }

  private async pruneIfDue(
    archive: KeptArchive,
    rulesOf: () => Promise<Retention> | Retention,
  ): Promise<void> {
    const { monitor } = this.context;
    const step = this.isInStore(archive) ? "prune" : "prune-replica";
    const result = await this.attempt(step, async () => {
      const rules = await rulesOf();
      const isDue = this.plan.prunes || pruneDueMs(archive.status, rules) <= Date.now();
      return isDue ? archive.prune(rules) : undefined;
    });
    if (!result) return this.confirmDamage(archive, step);

    const { expired, swept, partial } = result;
    const found = this.foundIn(archive);
    found.expired = [...found.expired, ...expired];
    found.sweptBytes += swept.deletedBytes;
    if (partial) this.isPartial = true;
    const fields = { repository: this.repository, ...(step === "prune-replica" && { replica: true }) };
    if (expired.length > 0) {
      monitor.measure({ ExpiredSnapshots: expired.length });
      monitor.log("info", "expired", { ...fields, snapshots: expired.length });
    }
    if (swept.deleted.length + swept.locked.length > 0) {
      monitor.measure({ SweptBytes: swept.deletedBytes });
      monitor.log("info", "swept", { ...fields, deleted: swept.deleted.length, locked: swept.locked.length });
    }
  }

  /** Verifies at once if a step has met damage, so that the alert need not wait for the archive's turn. */
  private async confirmDamage(archive: KeptArchive, step: UpkeepStep): Promise<void> {
    const found = this.foundIn(archive);
    const hasMetDamage = this.failures.some((each) => each.step === step && each.error.code === "damaged");
    if (!hasMetDamage || found.verification || found.damaged) return;
    // Until a verification clears it, the archive counts as damaged, so nothing is deleted.
    found.damaged = true;
    await this.verify(archive);
  }

  /** Verifies and prunes the copy in the replica. Returns what the timer needs to know of it. */
  private async keepReplica(archive: KeptArchive, isCopied: boolean): Promise<UpkeepRecord["replica"]> {
    const { settings } = this.context;
    // The replica is probably out of reach, and one report of that is enough.
    if (this.failures.some(({ step, error }) => step === "copy" && error.code !== "damaged"))
      return undefined;
    const copy = await this.attempt("verify-replica", async () =>
      KeptArchive.open(this.key, { ...archive.options, store: (await this.context.replica())! }),
    );
    if (!copy) return undefined;
    await this.confirmDamage(copy, "copy");
    const { retention } = settings.replica;
    // While the store's archive is damaged, the replica may hold the only intact copy of a snapshot.
    const isSound = await this.verifyIfDue(copy);
    const mayPrune = isSound && isCopied && !this.inStore.damaged;
    if (mayPrune) await this.pruneIfDue(copy, () => retention);

    const verifyMs = verificationDueMs(this.key, copy.status, settings.verifyEveryMs);
    const dueMs = Math.min(verifyMs, pruneDueMs(copy.status, retention), Date.now() + 365 * dayMs);
    return {
      settings: replicaSettingsOf(settings),
      dueAt: new Date(dueMs).toISOString(),
      isDamaged: this.foundIn(copy).damaged,
    };
  }

  private async recordEnd(archive: KeptArchive, replica: UpkeepRecord["replica"]): Promise<void> {
    if (this.isEmpty) return;
    const endedAt = this.isPartial ? {} : { endedAt: new Date().toISOString() };
    await archive
      .record({ startedAt: undefined, ...endedAt, ...(replica && { replica }) })
      .catch((error: unknown) => {
        if (this.failures.length === 0) this.failures.push({ step: "prune", error: toPackvaultError(error) });
      });
  }

  /** Runs a step, unless the time is up. Returns undefined if it did not end, and notes why. */
  private async attempt<T>(step: UpkeepStep, work: () => Promise<T>): Promise<T | undefined> {
    const { startedMs, deadlineMs = Infinity, signal } = this.context;
    const leftMs = deadlineMs - Date.now();
    if (this.isPartial || leftMs <= 0) {
      this.isPartial = true;
      return undefined;
    }
    try {
      return await work();
    } catch (thrown) {
      signal?.throwIfAborted();
      const error = toPackvaultError(thrown);
      // A lack of progress shows that the time limit is too low only if the step had most of the time.
      const wasLate = error.code === "no-progress" && leftMs < (deadlineMs - startedMs) / 2;
      if (wasLate || (error.code === "aborted" && Date.now() >= deadlineMs - 1000)) this.isPartial = true;
      else this.failures.push({ step, error });
      return undefined;
    }
  }

  private isInStore(archive: KeptArchive): boolean {
    return archive.options.store === this.context.store;
  }

  private foundIn(archive: KeptArchive): StoreUpkeep {
    if (this.isInStore(archive)) return this.inStore;
    return (this.inReplica ??= { damaged: false, expired: [], sweptBytes: 0 });
  }
}
