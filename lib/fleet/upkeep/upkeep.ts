/**
 * One archive's upkeep, for the functions and the CLI alike: verification, the copy to the replica and its verification,
 * and then retention and the sweep in both stores. In that order, nothing expires that has no intact copy.
 */
import { copyArchive, type LostCopy } from "../../archive/copy.ts";
import { DamagedCopy } from "../../archive/copy/context.ts";
import type { CommonOptions } from "../../archive/open/options.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { dayMs } from "../../base/quantities.ts";
import { findLostOriginal, raiseLostCopy } from "../health/lost-folders.ts";
import { raiseAlert } from "../health/notify.ts";
import type { Alert } from "../messages/results.ts";
import type { UpkeepRecord } from "../messages/stored.ts";
import { type StoreUpkeep, untouchedCopy, type UpkeepOutcome, type UpkeepStep } from "../messages/upkeep.ts";
import { configuredRetention } from "./configured-retention.ts";
import type { UpkeepContext } from "./context.ts";
import { pruneDueMs, replicaRecordOf, replicaSettingsOf, verificationDueMs } from "./due.ts";
import { isPastHalfTime } from "./each-archive.ts";
import { KeptArchive } from "./kept-archive.ts";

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
  private isCopyLost = false;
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
    const { settings, monitor } = this.context;
    this.failures = [];
    this.isPartial = false;
    const archive = new KeptArchive(this.key, options, this.inStore, false, monitor);
    if (!(await this.attempt("verify", () => archive.refresh()))) return;
    const isSound = await this.verifyIfDue(archive);
    this.repository = archive.repository;
    const { location } = settings.replica;
    if (location !== undefined && !this.context.isReplica)
      return this.runWithReplica(archive, isSound, location);
    if (isSound) await this.pruneIfDue(archive);
    await this.recordEnd(archive);
  }

  /** Does the steps after the archive's own verification. */
  private async runWithReplica(archive: KeptArchive, isSound: boolean, location: string): Promise<void> {
    const { settings } = this.context;
    const before = replicaRecordOf(archive.status, settings);
    const inReplica = (this.inReplica ??= untouchedCopy(location, this.key, before?.isDamaged));
    if (this.isEmpty && (await this.reportLostOriginal(archive))) {
      await this.checkCopy(archive);
      return;
    }
    // A copy fails while damage is on record, so a verification that may clear it goes first.
    if (inReplica.damaged) await this.checkCopy(archive);
    let copiedUpTo = archive.done.damaged ? undefined : await this.copy(archive);
    const { copy, isIntact = false } = await this.checkCopy(archive);

    // Unless both are intact and alike, either store may hold the only copy of a snapshot.
    const mayExpire = isIntact && copiedUpTo !== undefined && !this.isCopyLost;
    if (isSound && !archive.done.damaged) {
      await this.pruneIfDue(archive, mayExpire);
      // Retention adds log entries of its own, and the replica would seem to be behind.
      if (mayExpire && copiedUpTo! < (archive.status?.summary?.entry ?? 0) && !archive.done.damaged) {
        copiedUpTo = (await this.copy(archive)) ?? copiedUpTo;
        await this.attempt("verify-replica", () => copy!.refresh());
      }
    }
    const mayPruneCopy = mayExpire && !archive.done.damaged && !inReplica.damaged;
    if (mayPruneCopy && copy?.status?.summary) await this.pruneIfDue(copy);
    await this.recordEnd(archive, {
      location,
      entry: copiedUpTo ?? (this.isCopyLost ? 0 : (before?.entry ?? 0)),
      isDamaged: inReplica.damaged,
      dueAt: new Date(copy ? this.dueMsOf(copy, mayPruneCopy) : 0).toISOString(),
      settings: replicaSettingsOf(settings),
    });
  }

  /** Returns whether the archive is intact, as far as is known. */
  private async verifyIfDue(archive: KeptArchive): Promise<boolean> {
    const { status, done, isReplica } = archive;
    const { verifies } = this.plan;
    const key = verifies === "plain" ? undefined : this.key;
    const isDue =
      verifies === "resume" && !isReplica
        ? !status?.lastVerification || status.verifying !== undefined
        : verificationDueMs(key, status, this.context.settings.verifyEveryMs) <= Date.now();
    return isDue && !done.verification ? this.verify(archive) : !done.damaged;
  }

  /** Verifies, and raises an alert for damage. Returns whether the archive was found intact. */
  private async verify(archive: KeptArchive): Promise<boolean> {
    const { isReplica } = archive;
    const verdict = await this.attempt(isReplica ? "verify-replica" : "verify", async () => {
      // The mark is only for the order of the next run, and must not keep a full disk from being verified.
      if (!isReplica && archive.status?.summary)
        await archive.record({ startedAt: new Date().toISOString() }).catch(() => undefined);
      const found = await archive.verify();
      if (typeof found === "object") {
        this.alerts.push(found);
        await raiseAlert(found, this.context, this.key, { archiveIn: archive.options.store });
      }
      await archive.refresh();
      return found;
    });
    if (verdict === "partial") this.isPartial = true;
    if (verdict === "empty" && !isReplica) this.isEmpty = true;
    // An archive with no snapshot yet has no copy, and that is no fault.
    return verdict === "ok" || (verdict === "empty" && isReplica);
  }

  /** Returns the log entry up to which the replica is now complete, or undefined if the copy did not get that far. */
  private async copy(archive: KeptArchive): Promise<number | undefined> {
    const inReplica = this.inReplica!;
    const entryBefore = archive.status?.summary?.entry ?? 0;
    const result = await this.attempt("copy", async () => {
      const to = (await this.context.replica())!;
      inReplica.location = to.at(this.key).location;
      const onCopyLost = async (lost: LostCopy): Promise<void> => {
        this.isCopyLost = true;
        this.failWith("verify-replica", await raiseLostCopy(lost, to, this.context));
      };
      const { status } = await copyArchive(this.key, { ...archive.options, to, onCopyLost });
      const noted = (await archive.refresh()).status?.replica;
      return { status, entry: noted?.location === to.location ? noted.entry : undefined };
    });
    if (result?.status === "partial") this.isPartial = true;
    const copy = result?.status ?? (this.isPartial ? "partial" : "failed");
    if (copy !== "unchanged" || inReplica.copy !== "copied") inReplica.copy = copy;
    if (copy === "copied") this.context.monitor.log("info", "copied", { repository: this.repository });
    if (!(this.failureOf("copy") instanceof DamagedCopy)) await this.confirmDamage(archive, "copy");
    return result?.status !== "partial" && (result?.entry ?? -1) >= entryBefore ? result?.entry : undefined;
  }

  /** Applies retention and sweeps. Without `mayExpire`, it only sweeps. */
  private async pruneIfDue(archive: KeptArchive, mayExpire = true): Promise<void> {
    const { settings, replica } = this.context;
    const step = archive.isReplica ? "prune-replica" : "prune";
    const isFinished = await this.attempt(step, async () => {
      const retention =
        mayExpire && !archive.isReplica
          ? await configuredRetention(this.key, settings, archive.options, replica)
          : { rules: mayExpire ? settings.replica.retention : {} };
      const isDue = this.plan.prunes || pruneDueMs(archive.status, retention.rules) <= Date.now();
      return !isDue || archive.prune(retention);
    });
    if (isFinished === false) this.isPartial = true;
    await this.confirmDamage(archive, step);
  }

  /** Verifies at once if a step has met damage, so that the alert need not wait for the archive's turn. */
  private async confirmDamage(archive: KeptArchive, step: UpkeepStep): Promise<void> {
    if (!hasCode(this.failureOf(step), "damaged") || archive.done.verification === "damaged") return;
    // Until a verification clears it, the archive counts as damaged, so nothing is deleted.
    archive.done.damaged = true;
    await this.verify(archive);
  }

  /** Reads the status of the archive's copy, and verifies the copy if that is due. */
  private async checkCopy({ options }: KeptArchive): Promise<{ copy?: KeptArchive; isIntact?: boolean }> {
    const { monitor, replica } = this.context;
    const failure = this.failureOf("copy");
    // After any other failure the replica is probably out of reach, and one report of that is enough.
    if (this.isEmpty || (failure && !hasCode(failure, "damaged", "non-fast-forward"))) return {};
    const copy = await this.attempt("verify-replica", async () => {
      const store = (await replica())!;
      return new KeptArchive(this.key, { ...options, store }, this.inReplica!, true, monitor).refresh();
    });
    return { copy, isIntact: copy && (await this.verifyIfDue(copy)) };
  }

  /** Returns when the copy's verification or retention is due again. */
  private dueMsOf({ status }: KeptArchive, isCurrent: boolean): number {
    const { verifyEveryMs, replica } = this.context.settings;
    // An archive with no snapshot yet has no copy, and its next log entry makes one due.
    const latestMs = Date.now() + 365 * dayMs;
    if (!status?.summary && isCurrent) return latestMs;
    return Math.min(
      verificationDueMs(this.key, status, verifyEveryMs),
      pruneDueMs(status, replica.retention),
      latestMs,
    );
  }

  /** For a key that has no archive in the store: raises an alert if it has a copy, and returns whether it has. */
  private async reportLostOriginal({ options }: KeptArchive): Promise<boolean> {
    const lost = await this.attempt("verify-replica", async () =>
      findLostOriginal(this.key, options.store, (await this.context.replica())!),
    );
    if (!lost) return false;
    this.isEmpty = false;
    this.repository = lost.alert.repository;
    await raiseAlert(lost.alert, this.context, this.key, { since: lost.since });
    this.failWith("verify", lost.alert);
    return true;
  }

  /** Records the loss of a whole folder. No repair mends that, so it is a failure with the alert's advice. */
  private failWith(step: UpkeepStep, alert: Alert): void {
    this.alerts.push(alert);
    const problem = alert.summary.replace(/^./, (first) => first.toLowerCase()).replace(/\.$/, "");
    this.failures.push({ step, error: new PackvaultError("damaged", problem, { remedy: alert.advice }) });
  }

  private async recordEnd(archive: KeptArchive, replica?: UpkeepRecord["replica"]): Promise<void> {
    if (this.isEmpty) return;
    const ended = !this.isPartial && { endedAt: new Date().toISOString() };
    await archive.record({ startedAt: undefined, ...ended, replica }).catch((error: unknown) => {
      if (this.failures.length === 0) this.failures.push({ step: "prune", error: toPackvaultError(error) });
    });
  }

  private failureOf(step: UpkeepStep): PackvaultError | undefined {
    return this.failures.findLast((each) => each.step === step)?.error;
  }

  /** Runs a step, unless the time is up. Returns undefined if it did not end, and notes why. */
  private async attempt<T>(step: UpkeepStep, work: () => Promise<T>): Promise<T | undefined> {
    const { startedMs, deadlineMs = Infinity, signal } = this.context;
    const hadLittleTime = isPastHalfTime(startedMs, deadlineMs);
    if (this.isPartial || Date.now() >= deadlineMs) {
      this.isPartial = true;
      return undefined;
    }
    try {
      return await work();
    } catch (thrown) {
      signal?.throwIfAborted();
      const error = toPackvaultError(thrown);
      const wasLate = error.code === "no-progress" && hadLittleTime;
      if (wasLate || (error.code === "aborted" && Date.now() >= deadlineMs - 1000)) this.isPartial = true;
      else this.failures.push({ step, error });
      return undefined;
    }
  }
}
