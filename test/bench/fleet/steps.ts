/** Turns the measured jobs into the steps that the model's jobs are made of, and gives the time that those take. */
import type { Assumptions } from "./assumptions.ts";
import { type MeasuredJobs, measuredSizes } from "./measure-jobs.ts";
import { combined, type Measured, noWork, type Work } from "./work.ts";

export type Steps = ReturnType<typeof stepsOf>;
/** A job, as how many of each step it takes. */
export type Recipe = Partial<Record<keyof Steps, number>>;

/** Seconds on a whole CPU, and seconds of waiting for the network. */
export interface Effort {
  cpu: number;
  wait: number;
}

/** What `more` does beyond `less`, for each of `units`. Noise cannot make an amount negative. */
function extra(more: Measured, less: Measured, units = 1): Measured {
  const { whole, toCommit } = combined([
    [more, 1 / units],
    [less, -1 / units],
  ]);
  const positive = (work) =>
    Object.fromEntries(Object.entries(work).map(([key, amount]) => [key, Math.max(0, amount)])) as Work;
  return { whole: positive(whole), toCommit: positive(toCommit), metrics: [] };
}

function only(amounts: Partial<Work>, metrics: string[] = []): Measured {
  const work = { ...noWork, ...amounts };
  return { whole: work, toCommit: work, metrics };
}

export function stepsOf(jobs: MeasuredJobs, sampleBytes: number) {
  const { burst, logEntries, archives } = measuredSizes;
  const { webhook, push, forcePush, rewrite, catchUp, check, markedCheck, absentWiki, due, timer } = jobs;
  const coldStart = (cold, warm) => only({ cpuSeconds: extra(cold, warm).toCommit.cpuSeconds });
  const pass = jobs.pass.whole;
  // Reading one archive's status, among many at once. A listing gives 1,000 folders.
  const status = {
    cpuSeconds: pass.cpuSeconds / archives,
    storeReadTrips: pass.storeReadTrips / archives,
    reads: 1,
    writes: 1 / 1000,
  };
  const importMegabyte = extra(jobs.import, jobs.importSmall, sampleBytes / 1e6);
  const { cpuSeconds, forgeBytes } = importMegabyte.whole;
  const { logBytes, logLines } = pass;
  return {
    ...{ webhook, push, forcePush, rewrite, catchUp, check, markedCheck, absentWiki },
    mergedPush: extra(jobs.burst, push, burst - 1),
    import: jobs.importSmall,
    importMegabyte,
    /** Downloaded by a brief run that then gives up. */
    droppedMegabyte: only({ cpuSeconds, forgeBytes }),
    /** A run sends a job on. */
    send: { ...webhook, metrics: ["Continuations"] },
    /** A run removes a message ahead of its batch. */
    remove: only({ cpuSeconds: webhook.whole.cpuSeconds, queueRequests: 1 }),
    secret: only({ cpuSeconds: webhook.whole.cpuSeconds, awsTrips: 1, secretReads: 1 }),

    pass: only({ logBytes, logLines, writes: 1 }, jobs.pass.metrics),
    passArchive: only({ ...status, apiTrips: pass.apiTrips / archives }),
    /** One check in a version of `_checks.json`. */
    plannedCheck: only({ replacedBytes: pass.replacedBytes / archives }),
    /** One job in a batch of ten. */
    queuedCheck: only({ cpuSeconds: webhook.whole.cpuSeconds / 10, awsTrips: 1 / 10, queueRequests: 1 / 10 }),
    due,
    dueWithJobs: only({ ...jobs.dueWithJobs.whole, queueRequests: 0, replacedBytes: 0 }),

    timer,
    timerArchive: only(status),
    sweep: { ...jobs.sweep, metrics: ["SweptBytes"] },
    sweepEntry: extra(jobs.sweepLongLog, jobs.sweep, logEntries),
    /** With the sweep that follows it. */
    verify: jobs.verifySmall,
    verifyMegabyte: extra(jobs.verify, jobs.verifySmall, sampleBytes / 1e6),
    verifyEntry: extra(jobs.verifyLongLog, jobs.verifySmall, logEntries),

    webhookStart: coldStart(jobs.coldWebhook, webhook),
    pushStart: coldStart(jobs.coldPush, push),
    archiveStart: coldStart(jobs.coldAbsentWiki, absentWiki),
    scheduleStart: coldStart(jobs.coldDue, due),
    maintainStart: coldStart(jobs.coldTimer, timer),
    upkeepStart: coldStart(jobs.coldTimer, timer),
  };
}

/** Returns what a work takes on Lambda, with the latencies that loopback lacks. */
export function effortOf(work: Work, { network, lambda }: Assumptions): Effort {
  return {
    cpu: work.cpuSeconds * lambda.cpuFactor,
    wait:
      work.storeReadTrips * network.storeReadSeconds +
      work.storeWriteTrips * network.storeWriteSeconds +
      work.gitTrips * network.gitSeconds +
      work.apiTrips * network.apiSeconds +
      work.awsTrips * network.awsSeconds +
      work.forgeConnections * network.forgeConnectSeconds +
      work.forgeBytes / network.forgeBytesPerSecond +
      work.storeBytes / network.storeBytesPerSecond,
  };
}

/** Returns how long each job waits for and uses one CPU that all share evenly, if they start together. */
export function sharingOneCpu(cpuSeconds: number[]): number[] {
  return cpuSeconds.map((own) => cpuSeconds.reduce((sum, other) => sum + Math.min(own, other), 0));
}
