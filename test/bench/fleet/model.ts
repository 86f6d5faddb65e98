/** The benchmark's fleet suite: measures the jobs, and runs the model's scenarios on them. */
import { assuming, assumptions } from "./assumptions.ts";
import { billOf, importCostOf } from "./bill.ts";
import { measureJobs } from "./measure-jobs.ts";
import { delaysOf, simulateDays, simulateImport } from "./simulate.ts";
import { readStack } from "./stack.ts";
import { classCostsOf } from "./storage-classes.ts";
import { effortOf, type Steps, stepsOf } from "./steps.ts";

export const targetSeconds = 10;
const seed = 1;
/** One round of verification. */
const days = 7;

export async function modelFleet(sample: { dir: string; packBytes: number }, runs: number) {
  const jobs = await measureJobs(sample, readStack(), runs);
  const timed = Object.entries(jobs).map(([name, { whole }]) => [
    name,
    { ...whole, onLambda: effortOf(whole, assumptions) },
  ]);
  return { jobs: Object.fromEntries(timed), ...runScenarios(stepsOf(jobs, sample.packBytes)) };
}

function runScenarios(steps: Steps) {
  const run = (changes = {}, parameters = {}) => {
    const scenario = { stack: readStack(parameters), assumptions: assuming(changes) };
    const outcome = simulateDays(scenario, steps, seed, days);
    return {
      delays: delaysOf(outcome.pushes, targetSeconds),
      bill: billOf(scenario, steps, outcome),
      oldestSeconds: outcome.oldestSeconds,
      heldBatches: outcome.usage.push.throttles,
      classCosts: (everyDays) => classCostsOf(scenario, steps, outcome.sources, everyDays),
      importCost: importCostOf(scenario, steps, outcome),
    };
  };
  const { bursts, bots } = assumptions.workload;
  const largeBots = { workload: { bots: { ...bots, perDay: 2, pushes: 300 } } };
  const usual = run();
  const likeRedis = run({
    fleet: { repositories: 2000, medianBytes: 145e6, meanBytes: 145e6 },
    workload: { pushesPerDay: 2000, bursts: { ...bursts, perDay: 4 }, bots: { ...bots, perDay: 1 } },
  });
  const fiveTerabytes = (changes = {}, parameters = {}) =>
    run({ fleet: { medianBytes: 62.5e6, meanBytes: 500e6, maxBytes: 50e9 }, ...changes }, parameters);
  const large = fiveTerabytes();
  const first = simulateImport({ stack: readStack(), assumptions }, steps, seed);
  const toArchives = first.pushes.filter(({ foundArchive }) => foundArchive);

  return {
    delays: {
      "A week, with its scheduled passes": usual.delays,
      "During the first import, to a repository that has an archive": delaysOf(toArchives, targetSeconds),
      "During the first import, to any repository": delaysOf(first.pushes, targetSeconds),
      "A week with twice the CPU time and latencies": run(twiceAsSlow()).delays,
      "A week with bots that push to 300 repositories": run(largeBots).delays,
      "The same, with PushConcurrency=20 and a quota of 1,000": run(
        { ...largeBots, lambda: { quota: 1000 } },
        { PushConcurrency: 20 },
      ).delays,
    },
    importSeconds: first.seconds,
    fleets: { "10,000 repositories": usual, "10,000 with 5 TB": large, "2,000 like redis": likeRedis },
    upkeep: {
      "No upkeep, for comparison": fiveTerabytes({ upkeep: { isOn: false } }),
      "The defaults": large,
      "All due at once": fiveTerabytes({ upkeep: { isAllDue: true } }),
      "Twice the CPU time and latencies": fiveTerabytes(twiceAsSlow()),
      "MaxConcurrency=2 and PushConcurrency=2": fiveTerabytes({}, { MaxConcurrency: 2, PushConcurrency: 2 }),
      "MaxConcurrency=2": fiveTerabytes({}, { MaxConcurrency: 2 }),
      "A quota of 20": fiveTerabytes({ lambda: { quota: 20 } }),
    },
    classCosts: Object.fromEntries(
      [7, 30, 90, 365].map((everyDays) => [everyDays, large.classCosts(everyDays)]),
    ),
  };
}

function twiceAsSlow() {
  const latencies = Object.entries(assumptions.network).filter(([name]) => name.endsWith("Seconds"));
  return {
    network: Object.fromEntries(latencies.map(([name, seconds]) => [name, 2 * seconds])),
    lambda: { cpuFactor: 2 * assumptions.lambda.cpuFactor },
  };
}
