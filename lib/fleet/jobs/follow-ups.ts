/** Queues the jobs that follow a run. Each keeps the pushes of the job that it replaces. */
import { recordFailure } from "../../archive/log/status-file.ts";
import { messageOf, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { count } from "../../base/text.ts";
import type { Queue } from "../aws/queue.ts";
import type { Settings } from "../config/settings.ts";
import type { Job, UpkeepJob } from "../messages/job.ts";
import { type JobContext, urlOf } from "./run-job.ts";

export class FollowUps {
  constructor(private readonly context: JobContext) {}

  /** Queues a job that continues a run which ran out of time. Throws once the job has had `maxHops` invocations. */
  async continueJob(job: Job): Promise<void> {
    const { settings, store, monitor } = this.context;
    const repository = urlOf(job);
    const hop = (job.hop ?? 0) + 1;
    if (hop < settings.maxHops) {
      await sendFollowUp(loadQueue(settings.queueUrl), { ...job, repository, hop });
      return monitor.measure({ Continuations: 1 });
    }
    const error = new PackvaultError(
      "no-progress",
      `the work is unfinished after ${count(hop, "invocation")}`,
      {
        remedy:
          "Raise PACKVAULT_MAX_HOPS (MaxHops), or the function's memory. The next job carries on from here.",
      },
    );
    await recordFailure(store, repository, error);
    throw error;
  }

  /** Replaces a job's messages with new ones. Retrying the old ones would count toward their limit of tries. */
  async queueAgain(job: Job): Promise<void> {
    const { settings, monitor } = this.context;
    await sendFollowUp(loadQueue(settings.queueUrl), job);
    monitor.log("info", "queued again for lack of time", { repository: urlOf(job) });
  }

  /** Queues a job of the push queue again, as a long job. */
  async queueAsLong(job: Job): Promise<void> {
    const { settings, monitor } = this.context;
    await sendFollowUp(loadQueue(settings.queueUrl), { ...job, long: true });
    monitor.measure({ Continuations: 1 });
    monitor.log("info", "queued again as a long job", { repository: urlOf(job) });
  }

  /** Passes a job of the push queue to the bulk queue. */
  async handOver(job: Job, reason: string): Promise<void> {
    const { settings, monitor } = this.context;
    await sendFollowUp(loadQueue(settings.bulkQueueUrl), { ...job, long: undefined });
    monitor.measure({ Continuations: 1 });
    monitor.log("info", "handed to the bulk queue", { repository: urlOf(job), reason });
  }

  /**
   * Asks the bulk queue for a compaction, which any job with a `hop` does. The fixed id makes SQS drop repeats for five
   * minutes. A failure is only logged, since the pushes are stored and the next one asks again.
   */
  async queueCompaction(job: Job): Promise<void> {
    const { settings, monitor } = this.context;
    await sendFollowUp(
      loadQueue(settings.bulkQueueUrl),
      { repository: job.repository, hop: 1 },
      "compaction",
    ).catch((error: unknown) => monitor.log("warn", messageOf(error), { repository: urlOf(job) }));
  }
}

/** Opens a queue. The SQS client is loaded only here, since most invocations do not need it. */
export async function loadQueue(url: string | undefined, variable?: string): Promise<Queue> {
  return (await import("../aws/queue.ts")).openQueue(url, variable);
}

export function loadUpkeepQueue({ upkeepQueueUrl }: Settings): Promise<Queue> {
  return loadQueue(upkeepQueueUrl, "PACKVAULT_UPKEEP_QUEUE_URL");
}

/** Queues a job. Any failure is made retryable, so that the message being handled stays in its queue. */
export async function sendFollowUp(
  queue: Promise<Queue>,
  job: Job | UpkeepJob,
  onceId?: string,
): Promise<void> {
  try {
    await (await queue).send(job, onceId);
  } catch (thrown) {
    const { code, message } = toPackvaultError(thrown);
    throw new PackvaultError(code, message, { retryable: true });
  }
}
