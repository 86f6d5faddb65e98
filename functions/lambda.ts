/** What the functions share: their logger and metrics, their deadline, their settings, their store and their V8 flags. */
import { Logger } from "@aws-lambda-powertools/logger";
import { Metrics } from "@aws-lambda-powertools/metrics";
import type { Context } from "aws-lambda";
import { PackvaultError } from "../lib/base/errors.ts";
import { allowJitTuning } from "../lib/base/jit.ts";
import { secondMs } from "../lib/base/quantities.ts";
import { loadSettings, type Settings } from "../lib/fleet/config/settings.ts";
import { setUpNetwork } from "../lib/fleet/credentials/network.ts";
import { metricUnits, type Monitor } from "../lib/fleet/health/monitor.ts";
import { openStore } from "../lib/store/open.ts";
import type { Store } from "../lib/store/store.ts";

allowJitTuning();

/**
 * Makes worker threads obey their own heap limits, by clearing the `--max-semi-space-size` that Lambda starts Node
 * with and that overrides them. V8 reads the flag only as it makes a heap, so the main thread's is not affected.
 */
export function restoreWorkerHeapLimits(): void {
  if (process.execArgv.some((flag) => flag.startsWith("--max-semi-space-size")))
    process.getBuiltinModule("node:v8").setFlagsFromString("--max-semi-space-size=0");
}

/** The part of Lambda's context that the handlers use. Absent when a handler is called outside Lambda. */
export type Invocation = Partial<Pick<Context, "awsRequestId" | "getRemainingTimeInMillis">> | undefined;

/** Returns the logger and metrics for one invocation. Both print JSON, which CloudWatch reads from the log. */
export function monitorOf(name: string, invocation: Invocation): Monitor {
  const serviceName = process.env.POWERTOOLS_SERVICE_NAME || "packvault";
  const logger = new Logger({
    serviceName,
    persistentKeys: { function: name, requestId: invocation?.awsRequestId },
  });
  const metrics = new Metrics({ namespace: "packvault", serviceName });
  return {
    log: (level, message, fields = {}) => logger[level](message, fields),
    measure(values) {
      for (const [metric, value] of Object.entries(values)) {
        metrics.addMetric(metric, metricUnits[metric as keyof typeof metricUnits], value);
      }
      metrics.publishStoredMetrics();
    },
  };
}

/** When to stop, leaving time to commit what is done and to queue the rest. */
export function deadlineOf(invocation: Invocation): number | undefined {
  const leftMs = invocation?.getRemainingTimeInMillis?.();
  return leftMs === undefined ? undefined : Date.now() + leftMs - Math.min(0.15 * leftMs, 30 * secondMs);
}

/** Loads the settings, after those for the network, which reading the configuration file may need. */
export async function functionSettings(): Promise<Settings> {
  await setUpNetwork();
  return loadSettings();
}

/** The variables that a store reads as it is opened. */
const storeVariable = /^(AWS_.*|PACKVAULT_STORAGE_CLASS|\w+_PROXY)$/i;
let kept: { id: string; store: Store } | undefined;

/**
 * Opens the configured store, or throws: the CLI's default is a local directory, which a function would lose. The
 * store is kept for the next invocation, which then reuses the S3 client and its connections.
 */
export async function storeOf({ store, hasStore }: Settings): Promise<Store> {
  if (!hasStore)
    throw new PackvaultError("usage", "no store is configured", { remedy: "Set PACKVAULT_STORE." });
  const id = JSON.stringify([
    store,
    Object.entries(process.env).filter(([name]) => storeVariable.test(name)),
  ]);
  if (kept?.id !== id) kept = { id, store: await openStore(store) };
  return kept.store;
}
