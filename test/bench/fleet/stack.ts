/** The stack's defaults, read from template.yaml and from the code. */
import { readFileSync } from "node:fs";
import { parse } from "yaml";
import { deadlineOf } from "../../../functions/lambda.ts";
import { parseDuration } from "../../../lib/base/quantities.ts";
import { metricUnits } from "../../../lib/fleet/health/monitor.ts";
import { briefLimits, briefRunMs, maxBriefTries } from "../../../lib/fleet/jobs/brief.ts";

export type Stack = ReturnType<typeof readStack>;
export type FunctionName = "webhook" | "push" | "archive" | "schedule" | "maintain" | "upkeep";

/** Reads the stack as `sam deploy` would make it with these parameters. */
export function readStack(overrides: Record<string, number | string> = {}) {
  const text = readFileSync("template.yaml", "utf8");
  // CloudFormation's tags are dropped, so that `!Ref MemoryMB` reads as "MemoryMB".
  const { Parameters, Resources } = parse(text, { logLevel: "error", merge: true });
  const valueOf = (value) => (value in Parameters ? (overrides[value] ?? Parameters[value].Default) : value);
  const count = (type) => Object.values(Resources).filter(({ Type }) => Type === `AWS::${type}`).length;

  const functionOf = (id) => {
    const { MemorySize, EphemeralStorage, Timeout } = Resources[id].Properties;
    const stopsAtMs = deadlineOf({ getRemainingTimeInMillis: () => valueOf(Timeout) * 1000 });
    return {
      memoryMB: valueOf(MemorySize),
      scratchMB: valueOf(EphemeralStorage?.Size ?? 0),
      workSeconds: Math.round((stopsAtMs - Date.now()) / 1000),
    };
  };
  const queueOf = (id) => {
    const { Queue, BatchSize, ScalingConfig } = Resources[id].Properties.Events.Jobs.Properties;
    return {
      batchSize: BatchSize,
      maxConcurrency: valueOf(ScalingConfig.MaximumConcurrency),
      visibilitySeconds: Resources[Queue.split(".")[0]].Properties.VisibilityTimeout,
    };
  };
  const periodOf = (id, timer) => {
    const { ScheduleExpression } = Resources[id].Properties.Events[timer].Properties;
    const [, amount, unit] = /^rate\((?:\$\{)?(\w+)\}? (minute|hour)/.exec(ScheduleExpression);
    return valueOf(amount) * (unit === "hour" ? 3600 : 60);
  };

  return {
    functions: {
      webhook: functionOf("WebhookFunction"),
      push: functionOf("PushFunction"),
      archive: functionOf("ArchiveFunction"),
      schedule: functionOf("ScheduleFunction"),
      maintain: functionOf("MaintainFunction"),
      upkeep: functionOf("UpkeepFunction"),
    },
    pushQueue: queueOf("PushFunction"),
    bulkQueue: queueOf("ArchiveFunction"),
    upkeepQueue: queueOf("UpkeepFunction"),
    brief: {
      seconds: briefRunMs / 1000,
      bytes: briefLimits(undefined, 1).maxPackBytes,
      tries: maxBriefTries,
    },
    passSeconds: periodOf("ScheduleFunction", "Timer"),
    dueSeconds: periodOf("ScheduleFunction", "DueTimer"),
    maintainSeconds: periodOf("MaintainFunction", "Timer"),
    staleAfterSeconds: parseDuration(valueOf("StaleAfter")) / 1000,
    verifyEverySeconds: parseDuration(valueOf("VerifyEvery")) / 1000,
    oldVersionDays: valueOf("OldVersionDays"),
    logRetentionDays: valueOf("LogRetentionDays"),
    alarms: count("CloudWatch::Alarm"),
    dashboards: count("CloudWatch::Dashboard"),
    // The token and the webhook's secret. The others exist only if their parameters are set.
    secrets: 2,
    metrics: Object.keys(metricUnits),
  };
}
