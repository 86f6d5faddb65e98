/**
 * Runs the metadata jobs of the archive function. They share one message group, so each run is short, and none of them
 * is retried or waits in that group. A failure is in `status.json`, and the schedule's next pass tries again.
 */
import { metadataKeyOf } from "../../archive/log/location.ts";
import { findArchive } from "../../archive/log/names.ts";
import { readStatus, recordFailure } from "../../archive/log/status-file.ts";
import { messageOf, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { hourMs, minuteMs, secondMs } from "../../base/quantities.ts";
import { parseRepository } from "../../remote/repository.ts";
import { resolveTarget } from "../credentials/target.ts";
import { logError, reportTo } from "../health/monitor.ts";
import type { Job, MetadataJob } from "../messages/job.ts";
import type { MetadataOutcome } from "../messages/results.ts";
import { hasMetadata } from "../metadata/source.ts";
import { type MergedJob, receiveCountOf } from "./batch.ts";
import { loadQueue, sendFollowUp } from "./follow-ups.ts";
import { lastAttemptMs } from "./metadata-check-times.ts";
import { type JobOutcome, planRetry } from "./retries.ts";
import { type JobContext, urlOf } from "./run-job.ts";
import { rateLimitOf, runMetadata } from "./run-metadata.ts";

/** After this long, a run goes to the back of the queue. */
const maxRunMs = 5 * minuteMs;
/** A job with `dueMs` is dropped once it is this late, so that a backlog cannot grow without end. */
const maxLateMs = 6 * hourMs;
/** The run that met a rate limit waits this much longer than other jobs, so that they have the first turn. */
const extraWaitMs = 30 * secondMs;
/** No rate limit asks for a longer wait. */
const maxWaitMs = 2 * hourMs;
/** A message that has been delivered more often than this is replaced by a new one, or dropped. */
const maxTries = 2;

/** When each rate limit that this process has met allows more work. */
const resumeMsOf = new Map<string, number>();

/** The metadata jobs of one invocation. */
export class MetadataJobs {
  private hasDropped = false;

  constructor(private readonly context: JobContext) {}

  /** Runs a job of a batch, or queues it again. `hasTime` says whether the invocation may start another run. */
  async handle({ job, records }: MergedJob<MetadataJob>, hasTime: boolean): Promise<JobOutcome> {
    const { settings, monitor } = this.context;
    const receives = receiveCountOf(records);
    const { resumeMs, dueMs = Infinity } = job.metadata;
    const waitMs = Math.min((resumeMs ?? 0) - Date.now(), maxWaitMs);
    // A FIFO queue can put off only a message that has been received.
    if (waitMs > 0 && receives <= maxTries && !settings.bulkQueueUrl)
      return { status: "retry", delayMs: waitMs };
    try {
      if (Date.now() - dueMs > maxLateMs) this.log("info", "metadata is left to the schedule", job);
      else if (settings.bulkQueueUrl || resumeMs || !hasTime) await this.send(job);
      else if (receives > maxTries) await this.dropOrReplace(job);
      // A job that comes back may have failed to queue its continuation, and its own run must not count.
      else if (receives > 1 || !(await this.hasRunSinceDue(job))) await this.runOrWait(job);
      return { status: "done" };
    } catch (thrown) {
      const fields = { repository: urlOf(job), metadata: true, receives };
      return { status: "retry", delayMs: planRetry(toPackvaultError(thrown), receives, monitor, fields) };
    }
  }

  /** Runs the job of a direct invocation. The push function passes it on. */
  async runDirect(job: MetadataJob): Promise<MetadataOutcome | undefined> {
    const { settings } = this.context;
    if (!hasMetadata(settings, job.repository)) {
      throw new PackvaultError("usage", `the metadata of ${urlOf(job)} is not archived`, {
        remedy: "Set metadata to true for its source, which must be on GitHub, GitLab or Gitea.",
      });
    }
    if (settings.bulkQueueUrl) return void (await this.send(job));
    const outcome = await this.run(job);
    if (settings.queueUrl) await this.followUp(job, outcome);
    return outcome;
  }

  /** Archives the metadata after a direct invocation's git data, whose outcome it must not change. It never throws. */
  async runAfter({ repository }: Job): Promise<MetadataOutcome | undefined> {
    const job = { repository, metadata: {} };
    if (!hasMetadata(this.context.settings, repository)) return undefined;
    const outcome = await this.run(job);
    if (this.context.settings.queueUrl) await this.followUp(job, outcome).catch(this.warnNotQueued(job));
    return outcome;
  }

  /** Like `runAfter`, for a job from a queue. */
  async queueAfter({ repository }: Job): Promise<void> {
    const job = { repository, metadata: { dueMs: Date.now() } };
    if (hasMetadata(this.context.settings, repository)) await this.send(job).catch(this.warnNotQueued(job));
  }

  private async runOrWait(job: MetadataJob): Promise<void> {
    const { settings } = this.context;
    // The setting may have changed since the job was queued.
    if (!hasMetadata(settings, job.repository)) return;
    const resumeMs = resumeMsOf.get(rateLimitOf(settings, job.repository)) ?? 0;
    if (resumeMs > Date.now()) return this.send({ ...job, metadata: { ...job.metadata, resumeMs } });
    await this.followUp(job, await this.run(job));
  }

  /** Makes one run, and writes its log line and metrics. */
  private async run(job: MetadataJob): Promise<MetadataOutcome | undefined> {
    const { settings, store, monitor, deadlineMs = Infinity } = this.context;
    const startedMs = Date.now();
    const fields = { repository: urlOf(job), metadata: true };
    const target = resolveTarget(settings, job.repository, { report: reportTo(monitor, fields) });
    const outcome = await runMetadata(target, settings, {
      store,
      deadlineMs: Math.min(deadlineMs, startedMs + maxRunMs),
      named: job.metadata.named,
      mayDelete: false,
    });
    if (!outcome) return undefined;
    const { snapshot, files, requests = 0, resumeAt } = outcome.result ?? {};
    const about = { snapshot, files, requests, resumeAt, durationMs: Date.now() - startedMs, hop: job.hop };
    const error = outcome.status === "failed" ? outcome.error : undefined;
    if (error) this.log("error", `metadata failed: ${error.message}`, job, { ...about, code: error.code });
    else this.log("info", `metadata ${outcome.status}`, job, about);
    monitor.measure({ MetadataRuns: 1, MetadataRequests: requests, ...(error && { MetadataFailures: 1 }) });
    return outcome;
  }

  /** Queues what a run leaves to do. The items that a job names are in the archive's cursor by then. */
  private async followUp(job: MetadataJob, outcome: MetadataOutcome | undefined): Promise<void> {
    const { settings } = this.context;
    const { repository } = job;
    // An event came for a repository with no archive under this name. This job makes or finds one, and leads back here.
    if (!outcome && job.metadata.named) return this.send({ repository });
    if (outcome?.result?.status !== "partial") return;
    const dueMs = Date.now();
    if (outcome.result.resumeAt) {
      const resumeMs = Date.parse(outcome.result.resumeAt);
      resumeMsOf.set(rateLimitOf(settings, repository), resumeMs);
      return this.send({ repository, hop: job.hop, metadata: { dueMs, resumeMs: resumeMs + extraWaitMs } });
    }
    const hop = (job.hop ?? 0) + 1;
    if (hop < settings.maxHops) return this.send({ repository, hop, metadata: { dueMs } });
    this.log("info", "metadata is left to the schedule", job, { hop });
  }

  /** Whether another run has ended since the job came due. If that one left work, it has queued a job for it. */
  private async hasRunSinceDue(job: MetadataJob): Promise<boolean> {
    const { dueMs } = job.metadata;
    if (dueMs === undefined) return false;
    // The run reports a store that cannot be read.
    const status = await this.keyOf(job)
      .then((key) => readStatus(this.context.store, { key }))
      .catch(() => undefined);
    return lastAttemptMs(status, Date.now()) > dueMs;
  }

  /** Finished jobs leave the queue at once. So of those that keep coming back, the first is what kills the function. */
  private async dropOrReplace(job: MetadataJob): Promise<void> {
    if (this.hasDropped) return this.send(job);
    this.hasDropped = true;
    const { store, monitor } = this.context;
    const error = new PackvaultError("aborted", "the function did not finish any try at the metadata", {
      remedy: "See its log, and raise MemoryMB if memory ran out. The schedule tries again.",
    });
    monitor.measure({ MetadataFailures: 1 });
    logError(monitor, error, { repository: urlOf(job), metadata: true });
    await this.keyOf(job)
      .then((key) => recordFailure(store, { key }, error, urlOf(job)))
      .catch(() => undefined);
  }

  /** Sends a job to the bulk queue. One whose wait is over joins the group in which jobs run. */
  private send(job: Job): Promise<void> {
    const { bulkQueueUrl, queueUrl } = this.context.settings;
    const { metadata } = job;
    const isOver = metadata && (metadata.resumeMs ?? Infinity) <= Date.now();
    const sent = isOver ? { ...job, metadata: { ...metadata, resumeMs: undefined } } : job;
    return sendFollowUp(loadQueue(bulkQueueUrl ?? queueUrl), sent);
  }

  private async keyOf({ repository }: Job): Promise<string> {
    return metadataKeyOf(await findArchive(this.context.store, parseRepository(repository)));
  }

  private warnNotQueued(job: Job): (error: unknown) => void {
    return (error) => this.log("warn", `metadata is left to the schedule: ${messageOf(error)}`, job);
  }

  private log(level: "info" | "warn" | "error", message: string, job: Job, fields = {}): void {
    this.context.monitor.log(level, message, { repository: urlOf(job), metadata: true, ...fields });
  }
}
