/**
 * The maintain function: on a timer, queues a job for each archive whose upkeep is due, or without a queue does that
 * work itself. Given those jobs from the queue, the same code is the upkeep function.
 */
import type { SQSBatchResponse, SQSEvent } from "aws-lambda";
import { toPackvaultError } from "../lib/base/errors.ts";
import { logError } from "../lib/fleet/health/monitor.ts";
import { sendUnsentNotices } from "../lib/fleet/health/notify.ts";
import { Lap } from "../lib/fleet/jobs/maintain-lap.ts";
import { queueUpkeep } from "../lib/fleet/jobs/queue-upkeep.ts";
import { runUpkeepJobs } from "../lib/fleet/jobs/upkeep-worker.ts";
import type { TimerResult } from "../lib/fleet/messages/upkeep.ts";
import { upkeepContext } from "../lib/fleet/upkeep/context.ts";
import {
  deadlineOf,
  functionSettings,
  type Invocation,
  monitorOf,
  restoreWorkerHeapLimits,
  storeOf,
} from "./lambda.ts";

restoreWorkerHeapLimits();

export async function handler(
  event?: unknown,
  invocation?: Invocation,
): Promise<TimerResult | SQSBatchResponse> {
  const { Records } = (event ?? {}) as Partial<SQSEvent>;
  const monitor = monitorOf(Array.isArray(Records) ? "upkeep" : "maintain", invocation);
  const deadlineMs = deadlineOf(invocation);
  try {
    const settings = await functionSettings();
    const context = upkeepContext({ settings, store: await storeOf(settings), monitor, deadlineMs });
    if (Array.isArray(Records)) {
      const toRetry = await runUpkeepJobs(Records, context);
      return { batchItemFailures: toRetry.map(({ messageId }) => ({ itemIdentifier: messageId })) };
    }
    const work = settings.upkeepQueueUrl ? queueUpkeep(context) : new Lap(context).run();
    const result = await work.finally(() => sendUnsentNotices(context));
    monitor.log("info", result.status, { ...result });
    return result;
  } catch (error) {
    monitor.measure({ MaintainFailures: 1 });
    logError(monitor, error);
    throw toPackvaultError(error);
  }
}
