/**
 * One archive's upkeep, for the functions and the CLI alike: verification, the copy to the replica, retention and the
 * sweep, and then the replica's own. The copy comes before retention, so that nothing expires that was never copied.
 */
import { copyArchive } from "../../archive/copy.ts";
import { DamagedCopy } from "../../archive/copy/context.ts";
import type { CommonOptions, Retention } from "../../archive/open/options.ts";
import { hasCode, type PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { dayMs } from "../../base/quantities.ts";
import type { Store } from "../../store/store.ts";
import { retentionOf } from "../config/retention.ts";
import { openReplica } from "../credentials/replica.ts";
import { type NoticeContext, raiseAlert } from "../health/notify.ts";
import type { Alert } from "../messages/results.ts";
import type { UpkeepRecord } from "../messages/stored.ts";
import { type StoreUpkeep, untouchedCopy, type UpkeepOutcome, type UpkeepStep } from "../messages/upkeep.ts";
import { pruneDueMs, replicaRecordOf, replicaSettingsOf, verificationDueMs } from "./due.ts";
import { KeptArchive } from "./kept-archive.ts";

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
    const { settings, monitor } = this.context;
    this.failures = [];
    this.isPartial = false;
    const archive = new KeptArchive(this.key, options, this.inStore, false, monitor);
    if (!(await this.attempt("verify", () => archive.refresh()))) return;
    const isSound = await this.verifyIfDue(archive);
    this.repository = archive.repository;
    const rulesOf = async (): Promise<Retention> => retentionOf(settings, await archive.loggedRepository());
    const { location } = settings.replica;
    if (location === undefined) {
      if (isSound) await this.pruneIfDue(archive, rulesOf);
      return this.recordEnd(archive);
    }

    const before = replicaRecordOf(archive.status, this.context.settings);
    const inReplica = (this.inReplica ??= untouchedCopy(location, this.key, before?.isDamaged));
    let copiedUpTo = archive.done.damaged ? undefined : await this.copy(archive);
    if (isSound && !archive.done.damaged) {
      // While the replica is behind or damaged, the store may hold the only copy of a snapshot, so it only sweeps.
      const isSafe = copiedUpTo !== undefined && !inReplica.damaged;
      await this.pruneIfDue(archive, isSafe ? rulesOf : () => ({}), copiedUpTo);
      // Retention adds log entries of its own, and the replica would seem to be behind.
      if (copiedUpTo && copiedUpTo < (archive.status?.summary?.entry ?? 0) && !archive.done.damaged)
        copiedUpTo = (await this.copy(archive)) ?? copiedUpTo;
    }
    const entry = copiedUpTo ?? before?.entry ?? 0;
    // While the store's archive is damaged, the replica may hold the only intact copy of a snapshot.
    const dueMs = await this.keepReplica(options, copiedUpTo !== undefined && !archive.done.damaged);
    const due = { dueAt: new Date(dueMs).toISOString(), settings: replicaSettingsOf(settings) };
    await this.recordEnd(archive, { location, entry, isDamaged: inReplica.damaged, ...due });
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
        await raiseAlert(found, this.context, this.key, archive.options.store);
      }
      await archive.refresh();
      return found;
    });
    if (verdict === "partial") this.isPartial = true;
    if (verdict === "empty" && !isReplica) this.isEmpty = true;
    return verdict === "ok";
  }

  /** Returns the log entry up to which the replica is now complete, or undefined if the copy did not get that far. */
  private async copy(archive: KeptArchive): Promise<number | undefined> {
    const inReplica = this.inReplica!;
    const entryBefore = archive.status?.summary?.entry ?? 0;
    const result = await this.attempt("copy", async () => {
      const to = (await this.context.replica())!;
      inReplica.location = to.at(this.key).location;
      const { status } = await copyArchive(this.key, { ...archive.options, to });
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

  private async pruneIfDue(
    archive: KeptArchive,
    rulesOf: () => Promise<Retention> | Retention,
    copiedUpTo?: number,
  ): Promise<void> {
    const step = archive.isReplica ? "prune-replica" : "prune";
    const isFinished = await this.attempt(step, async () => {
      const rules = await rulesOf();
      const isDue = this.plan.prunes || pruneDueMs(archive.status, rules) <= Date.now();
      return !isDue || archive.prune(rules, copiedUpTo);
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

  /** Verifies the copy in the replica, and prunes it if it may. Returns when either is due again. */
  private async keepReplica(options: CommonOptions, mayPrune: boolean): Promise<number> {
    const { settings, monitor } = this.context;
    const failure = this.failureOf("copy");
    // After any other failure the replica is probably out of reach, and one report of that is enough.
    if (this.isEmpty || (failure && failure.code !== "damaged")) return 0;
    const copy = await this.attempt("verify-replica", async () => {
      const store = (await this.context.replica())!;
      return new KeptArchive(this.key, { ...options, store }, this.inReplica!, true, monitor).refresh();
    });
    if (!copy) return 0;
    const { retention } = settings.replica;
    if ((await this.verifyIfDue(copy)) && mayPrune) await this.pruneIfDue(copy, () => retention);
    // An archive with no snapshot yet has no copy, and its next log entry makes one due.
    const latestMs = Date.now() + 365 * dayMs;
    if (!copy.status?.summary && mayPrune) return latestMs;
    const verifyMs = verificationDueMs(this.key, copy.status, settings.verifyEveryMs);
    return Math.min(verifyMs, pruneDueMs(copy.status, retention), latestMs);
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
}
