/** The maintain function: on a timer, verifies and sweeps the archives in turn. */
import { toPackvaultError } from "../lib/base/errors.ts";
import { logError } from "../lib/fleet/health/monitor.ts";
import { Maintainer, type MaintainResult } from "../lib/fleet/jobs/maintain.ts";
import {
  deadlineOf,
  functionSettings,
  type Invocation,
  monitorOf,
  restoreWorkerHeapLimits,
  storeOf,
} from "./lambda.ts";

restoreWorkerHeapLimits();

export async function handler(_event?: unknown, invocation?: Invocation): Promise<MaintainResult> {
  const monitor = monitorOf("maintain", invocation);
  const deadlineMs = deadlineOf(invocation);
  try {
    const settings = await functionSettings();
    const store = await storeOf(settings);
    const result = await new Maintainer(settings, store, monitor, deadlineMs).run();
    monitor.log("info", result.status, { ...result });
    return result;
  } catch (error) {
    monitor.measure({ MaintainFailures: 1 });
    logError(monitor, error);
    throw toPackvaultError(error);
  }
}
