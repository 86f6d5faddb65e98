/**
 * The upkeep function: runs the jobs that the maintain function queued, and decides what becomes of each message. It
 * is finished, retried later, or followed by a new message that continues the work.
 */
import type { SQSRecord } from "aws-lambda";
import { shownName } from "../../archive/log/metadata-name.ts";
import { messageOf, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { count } from "../../base/text.ts";
import { logError, type Monitor, reportTo } from "../health/monitor.ts";
import { parseUpkeepJob, type UpkeepJob } from "../messages/job.ts";
import type { UpkeepContext } from "../upkeep/context.ts";
import { Upkeep, type UpkeepPlan } from "../upkeep/upkeep.ts";
import { receiveCountOf } from "./batch.ts";
import { loadUpkeepQueue, sendFollowUp } from "./follow-ups.ts";
import { isWorthRetrying, maxReceives, planRetry } from "./retries.ts";

/** Runs the messages in turn, and returns those that SQS must deliver again. The template sends one at a time. */
export async function runUpkeepJobs(records: SQSRecord[], context: UpkeepContext): Promise<SQSRecord[]> {
  const toRetry: SQSRecord[] = [];
  for (const record of records) {
    let job: UpkeepJob | undefined;
    try {
      job = parseUpkeepJob(record.body);
      await runJob(job, context);
    } catch (thrown) {
      if (await retries(record, job, toPackvaultError(thrown), context)) toRetry.push(record);
    }
  }
  return toRetry;
}

/** Does one archive's upkeep within a function's limits. */
export async function runUpkeep(
  { key, repository = key }: { key: string; repository?: string },
  context: UpkeepContext,
  plan: UpkeepPlan,
): Promise<Upkeep> {
  const { store, settings, monitor, deadlineMs } = context;
  const { limits, maxScratchBytes } = settings;
  const upkeep = new Upkeep(key, context, plan);
  await upkeep.run({ store, limits, maxScratchBytes, deadlineMs, report: reportTo(monitor, { repository }) });
  return upkeep;
}

export function reportFailures(
  { failures, outcome }: Upkeep,
  monitor: Monitor,
  except?: PackvaultError,
): void {
  for (const { step, error } of failures.filter(({ error }) => error !== except)) {
    monitor.measure(step === "copy" ? { CopyFailures: 1 } : { MaintainFailures: 1 });
    logError(monitor, error, { repository: shownName(outcome), step });
  }
}

async function runJob({ archive: key, hop = 0 }: UpkeepJob, context: UpkeepContext): Promise<void> {
  const { settings, monitor } = context;
  const upkeep = await runUpkeep({ key }, context, { verifies: hop > 0 ? "resume" : "spread" });
  // A fault of the replica is left to the next timer, or one outage would make a dead letter of every archive.
  const retried = upkeep.failures.find(
    ({ step, error }) => (step === "verify" || step === "prune") && isWorthRetrying(error),
  )?.error;
  reportFailures(upkeep, monitor, retried);
  if (retried) throw retried;
  if (!upkeep.isPartial) return;

  if (hop + 1 >= settings.maxHops) {
    throw new PackvaultError(
      "no-progress",
      `the upkeep is unfinished after ${count(hop + 1, "invocation")}`,
      {
        remedy:
          "Raise PACKVAULT_MAX_HOPS (MaxHops), or the function's memory. The next job carries on from here.",
      },
    );
  }
  await sendFollowUp(loadUpkeepQueue(settings), { archive: key, hop: hop + 1 });
  monitor.measure({ Continuations: 1 });
}

/** Reports a job's failure, and returns whether its message stays in the queue. If so, it sets the wait. */
async function retries(
  record: SQSRecord,
  job: UpkeepJob | undefined,
  error: PackvaultError,
  { settings, monitor }: UpkeepContext,
): Promise<boolean> {
  const receives = receiveCountOf([record]);
  const fields = { archive: job?.archive, receives };
  if (!error.retryable || receives >= maxReceives) {
    monitor.measure({ MaintainFailures: 1 });
    logError(monitor, error, fields);
  }
  if (!isWorthRetrying(error)) return false;
  const delayMs = planRetry(error, receives, monitor, fields);
  // A failure is only logged, since the queue's visibility timeout has the same effect, later.
  await loadUpkeepQueue(settings)
    .then((queue) => queue.delay(record.receiptHandle, delayMs))
    .catch((thrown: unknown) => monitor.log("warn", messageOf(thrown), fields));
  return true;
}
