/** The logs and metrics of the Lambda functions. functions/lambda.ts implements `Monitor` for CloudWatch. */
import { toPackvaultError } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { printable } from "../../base/text.ts";

/** Every metric, with its unit. The alarms and the dashboard in template.yaml use these names. */
export const metricUnits = {
  Archived: "Count",
  Unchanged: "Count",
  Continuations: "Count",
  Retries: "Count",
  Failures: "Count",
  NoProgress: "Count",
  Rewrites: "Count",
  MassDeletions: "Count",
  RunDuration: "Milliseconds",
  ReceivedBytes: "Bytes",
  PushDelay: "Milliseconds",
  UnservedPushes: "Count",
  MetadataRuns: "Count",
  MetadataFailures: "Count",
  MetadataRequests: "Count",
  WebhooksQueued: "Count",
  WebhooksIgnored: "Count",
  WebhooksRefused: "Count",
  WebhookFailures: "Count",
  SourceFailures: "Count",
  NoticeFailures: "Count",
  HealthySchedules: "Count",
  ExpectedRepositories: "Count",
  CurrentRepositories: "Count",
  StaleRepositories: "Count",
  VanishedRepositories: "Count",
  StoredBytes: "Bytes",
  Verified: "Count",
  Damaged: "Count",
  SweptBytes: "Bytes",
  MaintainFailures: "Count",
  MaintainRuns: "Count",
  LapAge: "Seconds",
  ExpiredSnapshots: "Count",
  CopyFailures: "Count",
  ReplicaLag: "Seconds",
} as const;

export type Metrics = Partial<Record<keyof typeof metricUnits, number>>;

/** Takes log lines and metrics. Neither is buffered, since a function can be killed at any time. */
export interface Monitor {
  log(level: "debug" | "info" | "warn" | "error", message: string, fields?: Record<string, unknown>): void;
  measure(metrics: Metrics): void;
}

export function logError(monitor: Monitor, thrown: unknown, fields: Record<string, unknown> = {}): void {
  const { code, message, cause } = toPackvaultError(thrown);
  monitor.log("error", message, {
    ...fields,
    code,
    ...(code === "internal" && { stack: (cause as Error)?.stack }),
  });
}

/** Returns a `Report` that logs a run's warnings, notices and details with `fields`, and drops its progress. */
export function reportTo(monitor: Monitor, fields: Record<string, unknown> = {}): Report {
  const levels = { warning: "warn", notice: "info", detail: "debug" } as const;
  return (event) => {
    if (event.kind !== "progress" && event.kind !== "remote")
      monitor.log(levels[event.kind], event.message, fields);
  };
}

/** Returns a `Monitor` for a command, which reports what is logged as a warning or an error, and keeps no metrics. */
export function warningMonitor(report: Report | undefined): Monitor {
  return {
    log(level, message, { repository } = {}) {
      if (level !== "warn" && level !== "error") return;
      const about = typeof repository === "string" ? `${printable(repository)}: ` : "";
      report?.({ kind: "warning", message: about + message });
    },
    measure: () => undefined,
  };
}
