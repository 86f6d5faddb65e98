/** Prices what the model of the fleet used, for a month of 30 days. */
import { secondsOf } from "./account.ts";
import { day } from "./clock.ts";
import type { Outcome, Scenario } from "./simulate.ts";
import { effortOf, type Steps } from "./steps.ts";
import { sumOf } from "./work.ts";

/** List prices in dollars, for arm64 in us-east-1, with no free tier. */
export const prices = {
  gbSecond: 0.0000133334,
  scratchGbSecond: 0.0000000309,
  invocation: 0.2e-6,
  read: 0.4e-6,
  write: 5e-6,
  storedGb: 0.023,
  queueRequest: 0.5e-6,
  metric: 0.3,
  alarm: 0.1,
  dashboard: 3,
  loggedGb: 0.5,
  storedLogGb: 0.03,
  secret: 0.4,
  secretRead: 5e-6,
  /** A message to SNS, and its email. */
  alert: 0.5e-6 + 20e-6,
  timerEvent: 1e-6,
};

export const monthDays = 30;
export const gb = 2 ** 30;
const freeScratchMB = 512;
/** What CloudWatch adds to each log event. */
const logLineBytes = 26;

/** Returns the price of a second of a function. */
export function secondOf({ memoryMB, scratchMB }) {
  return (
    (memoryMB * prices.gbSecond + Math.max(0, scratchMB - freeScratchMB) * prices.scratchGbSecond) / 1024
  );
}

export const requestsOf = ({ reads, writes }) => reads * prices.read + writes * prices.write;

/** Returns the dollars of each item. Old versions and logs are priced as they stand once they have begun to expire. */
export function billOf(
  { stack, assumptions }: Scenario,
  steps: Steps,
  outcome: Outcome,
): Record<string, number> {
  const { days, usage, hoursOf, batches, sources } = outcome;
  const { lambda, fleet } = assumptions;
  const toMonth = monthDays / days;
  const workOf = (...names) =>
    sumOf(
      names.flatMap((name) =>
        Object.entries(usage[name].steps).map(([step, count]) => [steps[step].whole, count * toMonth]),
      ),
    );
  const names = Object.keys(usage);
  const all = workOf(...names);
  const invocationsOf = (...among) => among.reduce((sum, name) => sum + usage[name].invocations * toMonth, 0);
  const lambdaOf = (name) =>
    usage[name].seconds * toMonth * secondOf(stack.functions[name]) + invocationsOf(name) * prices.invocation;
  const kept = (monthlyBytes, keptDays) => ((monthlyBytes / monthDays) * keptDays) / gb;

  const importedBytes = sources.reduce(
    (sum, { bytes }) => sum + (bytes > 0 ? importOf(steps, bytes).addedBytes : 0),
    0,
  );
  const grownGb = kept(all.addedBytes - all.mergedBytes, fleet.ageDays);
  const logBytes =
    all.logBytes + all.logLines * logLineBytes + invocationsOf(...names) * lambda.logBytesPerInvocation;
  const polls = (3 * lambda.firstPollers * monthDays * day) / lambda.longPollSeconds;
  const hoursSent = (metric) =>
    new Set(
      Object.keys(hoursOf).flatMap((step) =>
        steps[step].metrics.includes(metric) ? [...hoursOf[step]] : [],
      ),
    ).size;
  const metricMonths = stack.metrics.reduce((sum, metric) => sum + hoursSent(metric), 0) / (days * 24);

  return {
    "Lambda: webhook": lambdaOf("webhook"),
    "Lambda: push": lambdaOf("push"),
    "Lambda: archive": lambdaOf("archive"),
    "Lambda: schedule": lambdaOf("schedule"),
    "Lambda: maintain and upkeep": lambdaOf("maintain") + lambdaOf("upkeep"),
    "S3 requests: pushes": requestsOf(workOf("push")),
    "S3 requests: checks and passes": requestsOf(workOf("archive", "schedule")),
    "S3 requests: upkeep": requestsOf(workOf("maintain", "upkeep")),
    "S3 storage: archives": (importedBytes / gb + grownGb) * prices.storedGb,
    "S3 storage: overwritten files": kept(all.replacedBytes, stack.oldVersionDays) * prices.storedGb,
    "S3 storage: retired packs": kept(all.mergedBytes, stack.oldVersionDays) * prices.storedGb,
    // Lambda receives each batch, and deletes it.
    "SQS: jobs": (all.queueRequests + 2 * batches * toMonth) * prices.queueRequest,
    "SQS: idle polling": polls * prices.queueRequest,
    "CloudWatch: metrics": metricMonths * prices.metric,
    "CloudWatch: alarms": stack.alarms * prices.alarm,
    "CloudWatch: dashboard": stack.dashboards * prices.dashboard,
    "CloudWatch: logs":
      (logBytes / gb) * prices.loggedGb + kept(logBytes, stack.logRetentionDays) * prices.storedLogGb,
    "Secrets Manager": stack.secrets * prices.secret + all.secretReads * prices.secretRead,
    "SNS and Scheduler":
      all.alerts * prices.alert + invocationsOf("schedule", "maintain") * prices.timerEvent,
  };
}

function importOf(steps: Steps, bytes: number) {
  return sumOf([
    [steps.import.whole, 1],
    [steps.importMegabyte.whole, bytes / 1e6],
  ]);
}

/** Returns what Lambda and S3's requests cost for the first import. */
export function importCostOf({ stack, assumptions }: Scenario, steps: Steps, { sources }: Outcome) {
  const work = sumOf(
    sources.filter(({ bytes }) => bytes > 0).map(({ bytes }) => [importOf(steps, bytes), 1]),
  );
  return secondsOf(effortOf(work, assumptions)) * secondOf(stack.functions.archive) + requestsOf(work);
}
