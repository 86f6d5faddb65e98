/**
 * The schedule function. One timer starts a pass, which lists the repositories, plans their checks and reports the
 * fleet's health. A second timer queues the planned checks that have come due.
 */
import { toPackvaultError } from "../lib/base/errors.ts";
import { openQueue } from "../lib/fleet/aws/queue.ts";
import { logError, type Monitor } from "../lib/fleet/health/monitor.ts";
import { queueDueChecks } from "../lib/fleet/jobs/planned-checks.ts";
import { type PassRequest, Scheduler, type ScheduleResult } from "../lib/fleet/jobs/schedule.ts";
import { deadlineOf, functionSettings, type Invocation, monitorOf, storeOf } from "./lambda.ts";

/** Takes `{"due": true}` from the second timer. Any other event starts a pass. */
export async function handler(event?: unknown, invocation?: Invocation): Promise<ScheduleResult> {
  const monitor = monitorOf("schedule", invocation);
  const { due, all, periodMinutes } = (event ?? {}) as Record<string, unknown>;
  const isPass = due !== true;
  const hasPeriod = typeof periodMinutes === "number" && periodMinutes > 0;
  try {
    if (!isPass) return await runDueChecks(monitor);
    const request = { all: all === true, ...(hasPeriod && { periodMinutes }) };
    return await runPass(request, monitor, deadlineOf(invocation));
  } catch (error) {
    monitor.measure({ ...(isPass && { HealthySchedules: 0 }), SourceFailures: 1 });
    logError(monitor, error);
    throw toPackvaultError(error);
  }
}

async function runPass(request: PassRequest, monitor: Monitor, deadlineMs?: number): Promise<ScheduleResult> {
  const settings = await functionSettings();
  const queue = openQueue(settings.queueUrl);
  const store = settings.hasStore ? await storeOf(settings) : undefined;
  const result = await new Scheduler({ settings, queue, store, monitor, deadlineMs }, request).run();
  monitor.measure({ HealthySchedules: 1, SourceFailures: 0 });
  return result;
}

/** It counts no healthy schedule, or the Silence alarm would miss passes that have stopped. */
async function runDueChecks(monitor: Monitor): Promise<ScheduleResult> {
  const settings = await functionSettings();
  const { queued, planned } = await queueDueChecks(await storeOf(settings), openQueue(settings.queueUrl));
  if (queued > 0) monitor.log("info", "queued", { jobs: queued, planned });
  return { queued, planned, skipped: 0, sources: [] };
}
