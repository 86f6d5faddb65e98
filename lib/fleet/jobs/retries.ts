/** The rules for retrying a queue message, which the archive, push and upkeep functions share. */
import type { PackvaultError } from "../../base/errors.ts";
import { hourMs, minuteMs, secondMs } from "../../base/quantities.ts";
import type { Monitor } from "../health/monitor.ts";

/** The queues' `maxReceiveCount` in template.yaml. After this many tries, SQS moves a job to the dead-letter queue. */
export const maxReceives = 8;

/** What becomes of a job's messages. `done` includes a failure that no retry can fix. */
export type JobOutcome = { status: "done" } | { status: "retry"; delayMs: number };

/** Whether a failed job stays in the queue, to end in the dead-letter queue if the failure lasts. */
export function isWorthRetrying({ retryable, code }: PackvaultError): boolean {
  // A failure of the store, the disk or packvault itself may not have reached `status.json`.
  return retryable || code === "store" || code === "disk-full" || code === "internal";
}

/** Returns how long a job waits after its try number `receives` has failed. It counts and logs the retry, if one is left. */
export function planRetry(
  error: PackvaultError,
  receives: number,
  monitor: Monitor,
  fields: Record<string, unknown>,
): number {
  const backoffMs = Math.min(15 * secondMs * 2 ** (receives - 1), 15 * minuteMs);
  const delayMs = Math.max(backoffMs, Math.min(error.retryAfterMs ?? 0, hourMs));
  if (receives < maxReceives) {
    monitor.measure({ Retries: 1 });
    monitor.log("warn", `will retry: ${error.message}`, { ...fields, code: error.code, delayMs });
  }
  return delayMs;
}
