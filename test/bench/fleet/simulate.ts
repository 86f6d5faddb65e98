/** Runs the model of the fleet: puts its parts together, and feeds it pushes. */
import { Random } from "../../support/random.ts";
import { Account } from "./account.ts";
import type { Assumptions } from "./assumptions.ts";
import { Clock, day, hour } from "./clock.ts";
import type { Stack } from "./stack.ts";
import type { Steps } from "./steps.ts";
import { Schedule } from "./timers.ts";
import { Upkeep } from "./upkeep.ts";
import { Workers } from "./workers.ts";
import { drawPushes, drawSources } from "./workload.ts";

export interface Scenario {
  stack: Stack;
  assumptions: Assumptions;
}

export type Outcome = ReturnType<typeof simulateDays>;

/** The stack is deployed at this time, which also sets the times of its passes. */
const deployedAt = 9 * hour;

function start({ stack, assumptions }: Scenario, steps: Steps, seed: number, days: number, startAt: number) {
  // The workload has a generator of its own, so that every stack meets the same pushes.
  const random = new Random(seed);
  const sources = drawSources(random, assumptions);
  const pushes = drawPushes(random, sources, days, assumptions).filter(({ at }) => at >= startAt);
  const clock = new Clock();
  clock.runUntil(startAt);
  const account = new Account(clock, stack, steps, assumptions, new Random(~seed));
  const workers = new Workers(clock, account, stack, assumptions);
  const schedule = new Schedule(clock, workers, stack, sources);
  const upkeep = new Upkeep(clock, account, stack, sources, assumptions);

  const timer = (period, name, readsSecret, run) =>
    clock.every(period, (deployedAt + day - clock.now) % period, () =>
      account.invokeAsync(name, readsSecret, run),
    );
  timer(stack.passSeconds, "schedule", true, (invocation) => schedule.runPass(invocation));
  timer(stack.dueSeconds, "schedule", false, (invocation) => schedule.queueDue(invocation));
  const startUpkeep = () =>
    assumptions.upkeep.isOn &&
    timer(stack.maintainSeconds, "maintain", false, (invocation) => upkeep.runTimer(invocation));

  let delivered = 0;
  const runUntil = (time) => {
    for (; pushes[delivered]?.at < time; delivered++) {
      clock.runUntil(pushes[delivered].at);
      workers.deliver(pushes[delivered]);
    }
    clock.runUntil(time);
  };
  /** Runs on until these pushes are committed, for at most `staleAfter`. */
  const settle = (counted) => {
    const limit = clock.now + stack.staleAfterSeconds;
    while (clock.now < limit && counted.some(({ committedAt }) => committedAt === undefined))
      runUntil(clock.now + hour);
    return counted;
  };
  return { random, sources, pushes, clock, account, workers, upkeep, startUpkeep, runUntil, settle };
}

/** Runs an imported fleet for a day to warm up, and returns the pushes and the usage of the `days` that follow. */
export function simulateDays(scenario: Scenario, steps: Steps, seed: number, days: number) {
  const { random, sources, pushes, account, workers, upkeep, startUpkeep, runUntil, settle } = start(
    scenario,
    steps,
    seed,
    days + 2,
    0,
  );
  const { stack } = scenario;
  const { isAllDue } = scenario.assumptions.upkeep;
  for (const source of sources) {
    source.isImported = source.bytes > 0;
    source.storedMark = source.isWiki ? undefined : 0;
    source.comparedAt = -random.next() * (stack.staleAfterSeconds - stack.passSeconds);
    if (source.isImported && !isAllDue) upkeep.settle(source);
  }
  if (!isAllDue) startUpkeep();
  const batchesSoFar = () => workers.bulkQueue.batches + workers.pushQueue.batches + upkeep.queue.batches;
  runUntil(day);
  if (isAllDue) startUpkeep();
  account.resetUsage();
  const earlierBatches = batchesSoFar();
  runUntil((days + 1) * day);
  const { usage, hoursOf } = account;
  const batches = batchesSoFar() - earlierBatches;
  account.resetUsage();
  const counted = pushes.filter(({ at }) => at >= day && at < (days + 1) * day);
  // Archives that had no verification have waited since upkeep began.
  const unverified = sources.some(({ isImported, verifiedAt }) => isImported && verifiedAt === -Infinity);
  const oldestSeconds = unverified
    ? Infinity
    : isAllDue
      ? upkeep.firstVerifiedAt - day
      : upkeep.oldestSeconds;
  return { days, sources, usage, hoursOf, batches, oldestSeconds, pushes: settle(counted) };
}

/** Deploys with an empty bucket, and returns the pushes that are made until the last repository is imported. */
export function simulateImport(scenario: Scenario, steps: Steps, seed: number) {
  const { sources, pushes, clock, workers, startUpkeep, runUntil, settle } = start(
    scenario,
    steps,
    seed,
    2,
    deployedAt,
  );
  startUpkeep();
  while (sources.some(({ bytes, isImported }) => bytes > 0 && !isImported)) runUntil(clock.now + hour / 6);
  const { importedAt } = workers;
  return { seconds: importedAt - deployedAt, pushes: settle(pushes.filter(({ at }) => at < importedAt)) };
}

/** Summarises the delays from delivery to commit. A push that was never committed has waited for ever. */
export function delaysOf(pushes: Outcome["pushes"], targetSeconds: number) {
  const delays = Float64Array.from(pushes, ({ at, committedAt = Infinity }) => committedAt - at).sort();
  const percentile = (percent) => delays[Math.ceil((percent * delays.length) / 100) - 1];
  return {
    pushes: delays.length,
    p50: percentile(50),
    p99: percentile(99),
    max: percentile(100),
    inTime: delays.filter((delay) => delay <= targetSeconds).length / delays.length,
    throttled: pushes.filter(({ isThrottled }) => isThrottled).length,
  };
}
