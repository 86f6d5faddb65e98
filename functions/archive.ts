/**
 * The archive function: runs a batch of jobs from its queue, or one job that is passed to it directly. With
 * PACKVAULT_BULK_QUEUE_URL set, the same code is the push function.
 */
import type { SQSBatchResponse, SQSEvent } from "aws-lambda";
import { toPackvaultError } from "../lib/base/errors.ts";
import { logError } from "../lib/fleet/health/monitor.ts";
import { type DirectResult, Worker } from "../lib/fleet/jobs/worker.ts";
import { type Job, readJob } from "../lib/fleet/messages/job.ts";
import {
  deadlineOf,
  functionSettings,
  type Invocation,
  monitorOf,
  restoreWorkerHeapLimits,
  storeOf,
} from "./lambda.ts";

restoreWorkerHeapLimits();

type HandlerResult = SQSBatchResponse | (DirectResult & { truncated?: true });

const maxListItems = 1000;

/** Returns the messages that SQS must deliver again or, for a direct invocation, the result of the run. */
export async function handler(event: SQSEvent | Job, invocation?: Invocation): Promise<HandlerResult> {
  const monitor = monitorOf(process.env.PACKVAULT_BULK_QUEUE_URL ? "push" : "archive", invocation);
  const deadlineMs = deadlineOf(invocation);
  try {
    const settings = await functionSettings();
    const worker = new Worker({ settings, store: await storeOf(settings), monitor, deadlineMs });
    const { Records } = (event ?? {}) as Partial<SQSEvent>;
    if (Array.isArray(Records)) {
      const toRetry = await worker.runBatch(Records);
      return { batchItemFailures: toRetry.map(({ messageId }) => ({ itemIdentifier: messageId })) };
    }
    return truncateLists(await worker.runDirect(readJob(event)));
  } catch (error) {
    monitor.measure({ Failures: 1 });
    logError(monitor, error);
    throw toPackvaultError(error);
  }
}

/** Shortens each long list in a result. Lambda limits a reply to 6 MB, which 100,000 new refs would exceed. */
function truncateLists(result: DirectResult): HandlerResult {
  let isTruncated = false;
  const text = JSON.stringify(result, (_name, value: unknown) => {
    if (!Array.isArray(value) || value.length <= maxListItems) return value;
    isTruncated = true;
    return value.slice(0, maxListItems) as unknown[];
  });
  return isTruncated ? { ...(JSON.parse(text) as DirectResult), truncated: true } : result;
}
