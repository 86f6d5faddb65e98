/**
 * Runs jobs for the archive and push functions, and decides what becomes of each queue message: it is finished,
 * retried later, or followed by a new message that continues the work.
 */
import type { SQSRecord } from "aws-lambda";
import type { ArchiveResult } from "../../archive/open/results.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { isMetadataSet } from "../config/metadata-setting.ts";
import { alertsSince } from "../health/alerts-since.ts";
import { logError } from "../health/monitor.ts";
import { isMetadataJob, type Job, type MetadataJob } from "../messages/job.ts";
import type { MetadataOutcome } from "../messages/results.ts";
import { firstSentMs, groupsOf, type MergedJob, readBatch, receiveCountOf } from "./batch.ts";
import { briefLimits, longLimits, maxBriefTries, type NextRun, nextRunOf } from "./brief.ts";
import { FollowUps, loadQueue } from "./follow-ups.ts";
import type { MetadataJobs } from "./metadata-jobs.ts";
import { isWorthRetrying, type JobOutcome, maxReceives, planRetry } from "./retries.ts";
import { type JobContext, raiseAlerts, runJob, urlOf } from "./run-job.ts";
import type { RunOutcome } from "./run-target.ts";

/** The reply to a direct invocation. For a metadata job it has only `metadata`, which is absent if no run was made. */
export type DirectResult = (ArchiveResult | { status: "absent" } | { status?: undefined }) & {
  metadata?: MetadataOutcome;
};

/** One invocation. With a bulk queue in its settings it is the push function's, and follows the rules of brief.ts. */
export class Worker {
  private readonly startedMs = Date.now();
  private readonly followUps: FollowUps;
  private readonly isPushFunction: boolean;

  constructor(private readonly context: JobContext) {
    this.followUps = new FollowUps(context);
    this.isPushFunction = context.settings.bulkQueueUrl !== undefined;
  }

  /** Runs a batch of messages. Returns those that SQS must deliver again. */
  async runBatch(records: SQSRecord[]): Promise<SQSRecord[]> {
    const { jobs, metadataJobs, unreadable } = readBatch(records);
    // These messages are dropped, since no retry can make them readable.
    for (const { error, messageId } of unreadable) this.reportFailure(error, { messageId });
    const failed = await (this.isPushFunction
      ? this.runPushBatch(jobs)
      : this.runInTurn(jobs, receiveCountOf(jobs.flatMap((merged) => merged.records))));
    if (metadataJobs.length > 0) {
      // SQS withholds a repository's next job until these messages are gone.
      const finished = jobs.filter((merged) => !failed.includes(merged));
      await Promise.all(finished.map((merged) => this.updateMessages(merged, { status: "done" })));
      failed.push(...(await this.runMetadataJobs(metadataJobs, jobs.length === 0)));
    }
    const toRetry = new Set(failed.flatMap((merged) => merged.records));
    return records.filter((record) => toRetry.has(record));
  }

  /** Runs the job of a direct invocation. Throws if it fails, so that the caller can decide whether to retry. */
  async runDirect(job: Job): Promise<DirectResult> {
    if (isMetadataJob(job)) {
      const metadata = await (await this.loadMetadataJobs()).runDirect(job);
      if (metadata?.status === "failed")
        throw new PackvaultError(metadata.error.code, metadata.error.message);
      return { metadata };
    }
    const { run } = await (this.isPushFunction ? this.runAndFollowUp(job, 1) : runJob(job, this.context));
    if (run.status === "failed") throw run.error;
    if (run.status === "partial" && !this.isPushFunction && this.context.settings.queueUrl)
      await this.followUps.continueJob(job);
    if (!run.result) return { status: "absent" };
    if (this.isPushFunction || !this.isMetadataNext(job, run)) return run.result;
    return { ...run.result, metadata: await (await this.loadMetadataJobs()).runAfter(job) };
  }

  /** Runs the jobs one at a time, so that each has all of the memory and the disk. Returns those to retry. */
  private async runInTurn(inOrder: MergedJob[], receives: number): Promise<MergedJob[]> {
    // A job that kills the function brings its whole batch back, every time. To isolate that job, a redelivered
    // batch runs from alternate ends, and each finished job is removed from the queue at once.
    const jobs = receives % 2 === 0 ? inOrder.toReversed() : inOrder;
    const failed: MergedJob[] = [];
    // In a FIFO queue, a message that is retried takes the later messages of its group with it.
    const blockedGroups = new Map<string, JobOutcome>();
    for (const [nth, merged] of jobs.entries()) {
      const groups = groupsOf(merged);
      const blocked = groups.map((group) => blockedGroups.get(group)).find(Boolean);
      const outcome = blocked ?? (await this.attempt(merged, () => this.runInFull(merged.job, nth === 0)));
      if (outcome.status === "retry") {
        for (const group of groups) blockedGroups.set(group, outcome);
        failed.push(merged);
        await this.updateMessages(merged, outcome);
      } else if (receives > 1 && merged !== jobs.at(-1)) {
        await this.updateMessages(merged, outcome);
      }
    }
    return failed;
  }

  /**
   * Runs the brief jobs at the same time, so that a slow source delays no other, and then the long ones in turn.
   * Returns those to retry.
   */
  private async runPushBatch(jobs: MergedJob[]): Promise<MergedJob[]> {
    const brief = jobs.filter(({ job }) => !job.long);
    const long = jobs.filter(({ job }) => job.long);
    const failed: MergedJob[] = [];
    let unfinished = jobs.length;
    const run = async (merged: MergedJob, work: () => Promise<void>): Promise<void> => {
      const outcome = await this.attempt(merged, work);
      unfinished--;
      if (outcome.status === "retry") failed.push(merged);
      // SQS withholds a repository's next push until these messages are gone, so they do not wait for the batch.
      if (outcome.status === "retry" || unfinished > 0) await this.updateMessages(merged, outcome);
    };
    await Promise.all(brief.map((merged) => run(merged, () => this.runOrHandOver(merged, brief.length))));
    for (const merged of long) {
      await run(merged, () =>
        merged === long[0] || this.mayStartLaterJob()
          ? this.runOrHandOver(merged, 1)
          : this.followUps.queueAgain(merged.job),
      );
    }
    return failed;
  }

  /** Runs a batch's metadata jobs in turn. `isAlone` says that it has no others. Returns those to deliver again. */
  private async runMetadataJobs(jobs: MergedJob<MetadataJob>[], isAlone: boolean): Promise<MergedJob[]> {
    const metadataJobs = await this.loadMetadataJobs();
    const kept: MergedJob[] = [];
    for (const [nth, merged] of jobs.entries()) {
      const hasTime = (isAlone && nth === 0) || this.mayStartLaterJob();
      const outcome = await metadataJobs.handle(merged, hasTime);
      if (outcome.status === "retry") kept.push(merged);
      // If the next job kills the function, this one must not come back with it.
      if (outcome.status === "retry" || nth < jobs.length - 1) await this.updateMessages(merged, outcome);
    }
    return kept;
  }

  /** Most invocations do not need this code. */
  private async loadMetadataJobs(): Promise<MetadataJobs> {
    return new (await import("./metadata-jobs.ts")).MetadataJobs(this.context);
  }

  /** Whether a metadata job follows a run: after a first snapshot, or if the job has no field but `repository`. */
  private isMetadataNext({ repository, ...fields }: Job, { result }: RunOutcome): boolean {
    if (!isMetadataSet(this.context.settings) || !result || result.snapshot === null) return false;
    return result.previousSnapshot === null || Object.values(fields).every((value) => value === undefined);
  }

  private async queueMetadataAfter(job: Job, run: RunOutcome): Promise<void> {
    if (this.isMetadataNext(job, run)) await (await this.loadMetadataJobs()).queueAfter(job);
  }

  /** Whether the invocation is in its first half, the only time in which it starts a further job of its batch. */
  private mayStartLaterJob(): boolean {
    return (this.context.deadlineMs ?? Infinity) - Date.now() >= Date.now() - this.startedMs;
  }

  /** Does one try's `work` for a job, and turns a failure into an outcome. */
  private async attempt({ job, records }: MergedJob, work: () => Promise<void>): Promise<JobOutcome> {
    const { context } = this;
    const receives = receiveCountOf(records);
    try {
      // An earlier try may have died between its commit and its alerts. An alert sent twice is better than none.
      if (receives > 1)
        await raiseAlerts(await alertsSince(job.repository, context.store, firstSentMs(records)), context);
      await work();
      return { status: "done" };
    } catch (thrown) {
      return this.handleFailure(job, toPackvaultError(thrown), receives);
    }
  }

  /** Runs a job of the bulk queue. One that is not the first of its batch is queued again if too little time is left. */
  private async runInFull(job: Job, isFirst: boolean): Promise<void> {
    if (!isFirst && !this.mayStartLaterJob()) return this.followUps.queueAgain(job);

    const { run } = await runJob(job, this.context);
    await this.queueMetadataAfter(job, run);
    // A lack of progress shows that a limit is too low only if the job had the whole invocation.
    if (run.status === "failed" && run.error.code === "no-progress" && !isFirst)
      return this.followUps.queueAgain(job);
    if (run.status === "failed") throw run.error;
    if (run.status === "partial") await this.followUps.continueJob(job);
  }

  /** Runs a job of the push queue, as one of `runs` at the same time. */
  private async runOrHandOver({ job, records }: MergedJob, runs: number): Promise<void> {
    if (receiveCountOf(records) > maxBriefTries) return this.followUps.handOver(job, "earlier tries failed");
    const { run, next } = await this.runAndFollowUp(job, runs);
    if (run.status === "failed" && !next) throw run.error;
  }

  /** Gives a job a brief or a long run, and queues the work that it leaves. */
  private async runAndFollowUp(job: Job, runs: number): Promise<{ run: RunOutcome; next?: NextRun }> {
    const { context, followUps } = this;
    const limits = job.long ? longLimits : briefLimits(context.deadlineMs, runs);
    const { run, isCompactionDue } = await runJob(job, context, limits);
    const next = nextRunOf(run, job);
    if (next === "long") await followUps.queueAsLong(job);
    if (next === "bulk")
      await followUps.handOver(job, run.status === "failed" ? run.error.problem : "the run was too brief");
    if (isCompactionDue) await followUps.queueCompaction(job);
    await this.queueMetadataAfter(job, run);
    return { run, next };
  }

  /** Reports a job's failure, and decides whether to retry it and how soon. */
  private handleFailure(job: Job, error: PackvaultError, receives: number): JobOutcome {
    const { monitor } = this.context;
    const fields = { repository: urlOf(job), receives, pushes: job.pushes?.length };
    // The last try counts as a failure, because the DeadLetters alarm does not fire again for a second dead letter.
    if (!error.retryable || receives >= maxReceives) this.reportFailure(error, fields);
    if (!isWorthKeeping(job, error)) return { status: "done" };
    return { status: "retry", delayMs: planRetry(error, receives, monitor, fields) };
  }

  /**
   * Removes a finished job's messages, or sets their retry delay. A failure is only logged: the batch's reply and
   * the queue's visibility timeout have the same effect, later.
   */
  private async updateMessages({ job, records }: MergedJob, outcome: JobOutcome): Promise<void> {
    try {
      const queue = await loadQueue(this.context.settings.queueUrl);
      await Promise.all(
        records.map(({ receiptHandle }) =>
          outcome.status === "done"
            ? queue.remove(receiptHandle)
            : queue.delay(receiptHandle, outcome.delayMs),
        ),
      );
    } catch (error) {
      this.context.monitor.log("warn", toPackvaultError(error).message, { repository: urlOf(job) });
    }
  }

  private reportFailure(error: unknown, fields: Record<string, unknown>): void {
    const { monitor } = this.context;
    monitor.measure({ Failures: 1, ...(hasCode(error, "no-progress") && { NoProgress: 1 }) });
    logError(monitor, error, fields);
  }
}

/** Whether a failed job stays in the queue. */
function isWorthKeeping({ pushes }: Job, error: PackvaultError): boolean {
  // An operator can mend a token, a setting or an archive, but no later job would know of these pushes.
  return isWorthRetrying(error) || (pushes !== undefined && hasCode(error, "auth", "usage", "damaged"));
}
