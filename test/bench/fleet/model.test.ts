/** The model of the fleet, on made-up jobs whose outcome can be worked out by hand. */
import { Random } from "../../support/random.ts";
import { Account } from "./account.ts";
import { assuming } from "./assumptions.ts";
import { billOf, prices } from "./bill.ts";
import { Clock, day, hour } from "./clock.ts";
import { FifoQueue } from "./fifo-queue.ts";
import { delaysOf, simulateDays, simulateImport } from "./simulate.ts";
import { readStack } from "./stack.ts";
import { stepsOf } from "./steps.ts";
import { classCostsOf } from "./storage-classes.ts";
import { inARow, noWork } from "./work.ts";
import { Workers } from "./workers.ts";
import { sourceOf } from "./workload.ts";

const stack = readStack();
const job = (amounts = {}) => {
  const work = { ...noWork, ...amounts };
  return { whole: work, toCommit: work, metrics: [] };
};
// A push takes 0.5 s of CPU and 1 s of waiting, a megabyte 0.1 s, and a first archive 5 s. All else is free.
const push = job({ cpuSeconds: 0.5, gitTrips: 1, writes: 10 });
const steps = {
  ...stepsOf(new Proxy({}, { get: () => job() }), 1e6),
  ...{ push, forcePush: push, rewrite: push },
  import: job({ gitTrips: 5 }),
  importMegabyte: job({ gitTrips: 0.1 }),
};
const exact = {
  network: { gitSeconds: 1, awsSeconds: 0, sigma: 0 },
  lambda: { cpuFactor: 1, sandboxSeconds: 0, pollSeconds: 0 },
};

/** Returns the delay of each push, all delivered at once while `imports` first archives are queued. */
function delaysWith(pushes, { imports = 0, quota = 10 } = {}) {
  const assumptions = assuming({ ...exact, lambda: { ...exact.lambda, quota } });
  const clock = new Clock();
  const account = new Account(clock, stack, steps, assumptions, new Random(1));
  const workers = new Workers(clock, account, stack, assumptions);
  const sources = Array.from({ length: imports }, (_, nth) => sourceOf(`${nth}.git`, 1));
  workers.bulkQueue.send(sources.map((source) => [source, { source }]));
  clock.runUntil(1);
  for (const each of pushes) workers.deliver(each);
  clock.runUntil(hour);
  return pushes.map(({ committedAt }) => Math.round((committedAt - 1) * 10) / 10);
}
const pushTo = ({ bytes = 1, isImported = true, largeBytes = 0 } = {}) => ({
  source: { ...sourceOf("pushed.git", bytes), isImported },
  step: "push",
  largeBytes,
});

test("a queue keeps a group's order, and its limits on batches and on concurrency", () => {
  const clock = new Clock();
  const started = [];
  const settings = { batchSize: 3, maxConcurrency: 2, visibilitySeconds: 100 };
  const queue = new FifoQueue(clock, settings, assuming(exact).lambda, (batch, done) => {
    started.push(`${clock.now}: ${batch.flatMap(({ messages }) => messages).join(" ")}`);
    clock.after(10, () => (queue.remove(batch), done()));
    return true;
  });
  queue.send("a1 a2 b1 a3 a4 c1 d1 e1".split(" ").map((message) => [message[0], message]));
  clock.runUntil(hour);
  expect(started).toEqual(["0: a1 a2 a3", "0: b1 c1 d1", "10: a4 e1"]);
});

test("pushes beyond the concurrency wait, and then share one CPU", () => {
  const delays = delaysWith(Array.from({ length: 5 }, () => pushTo()));
  expect(delays).toEqual([1.5, 1.5, 1.5, 3.5, 3.5]);
});

test("only a large first archive waits for the bulk queue", () => {
  const pushes = [pushTo(), pushTo({ largeBytes: 50e6 }), pushTo({ bytes: 50e6, isImported: false })];
  // The 300 imports take 5 s each, three at a time.
  expect(delaysWith(pushes, { imports: 300 })).toEqual([1.5, 6.5, 509]);
});

test("a delivery is refused while bulk work uses up the quota", () => {
  const refused = pushTo();
  expect(delaysWith([refused], { imports: 300, quota: 3 })).toEqual([NaN]);
  expect(delaysOf([{ ...refused, at: 1 }], 10)).toMatchObject({ throttled: 1, inTime: 0, max: Infinity });
});

describe("a small fleet", () => {
  const none = { perDay: 0, pushes: 0, seconds: 0 };
  const workload = {
    pushesPerDay: 100,
    bursts: none,
    bots: none,
    large: { share: 0, minBytes: 1, maxBytes: 2 },
  };
  const fleet = { repositories: 50, medianBytes: 1e6, meanBytes: 1e6, wikiShare: 0 };
  const scenario = { stack, assumptions: assuming({ ...exact, fleet, workload }) };

  test("is billed for each push of a month, and is the same for the same seed", () => {
    const outcome = simulateDays(scenario, steps, 1, 2);
    expect(delaysOf(outcome.pushes, 10)).toMatchObject({ pushes: 200, inTime: 1, p50: expect.closeTo(1.5) });
    const bill = billOf(scenario, steps, outcome);
    expect(bill["S3 requests: pushes"]).toBeCloseTo(3000 * 10 * prices.write, 6);
    expect(bill["Lambda: push"]).toBeCloseTo(3000 * 1.5 * (1769 / 1024) * prices.gbSecond, 2);
    expect(Object.values(bill).filter((dollars) => !(dollars >= 0))).toEqual([]);
    expect(billOf(scenario, steps, simulateDays(scenario, steps, 1, 2))).toEqual(bill);
  });

  test("has every archive verified within verifyEvery, also one that takes several invocations", () => {
    // Each archive takes 2,000 s, and two are verified at once.
    const slow = { ...steps, verify: job({ gitTrips: 2000 }) };
    const allDue = {
      ...scenario,
      assumptions: { ...scenario.assumptions, upkeep: { ...scenario.assumptions.upkeep, isAllDue: true } },
    };
    expect(simulateDays(allDue, slow, 1, 2).oldestSeconds / (25 * 2000)).toBeCloseTo(1, 2);
    const { oldestSeconds } = simulateDays(scenario, slow, 1, 7);
    expect([oldestSeconds > 6.5 * day, oldestSeconds < 7 * day]).toEqual([true, true]);
  });

  test("pays for retrieval at each verification, and cools only between rare ones", () => {
    const quiet = { stack, assumptions: assuming({ workload: { pushesPerDay: 0 } }) };
    const costs = (days) => classCostsOf(quiet, steps, [sourceOf("one.git", 2 ** 30)], days);
    expect(costs(30.5).GLACIER_IR).toMatchObject({
      storage: expect.closeTo(0.004, 4),
      retrieval: expect.closeTo(0.03, 4),
    });
    expect(costs(7).INTELLIGENT_TIERING.storage).toBeCloseTo(0.023, 4);
    expect(costs(90.5).INTELLIGENT_TIERING.storage).toBeCloseTo((0.023 + 2 * 0.0125) / 3, 4);
  });

  test("is imported in two rounds of batches", () => {
    expect(simulateImport(scenario, steps, 1).seconds).toBeCloseTo(2 * 10 * 5.1, 0);
  });
});

test("requests that overlap count as one round trip", () => {
  const requests = [0, 1, 2, 10, 25].map((startMs) => ({ startMs, endMs: startMs + 10 }));
  expect(inARow(requests).map(({ startMs }) => startMs)).toEqual([0, 10, 25]);
});
