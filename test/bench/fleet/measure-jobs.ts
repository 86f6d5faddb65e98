/** Measures each kind of job that the model of the fleet needs, with the built functions. */
import { randomUUID } from "node:crypto";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { hourMs } from "../../../lib/base/quantities.ts";
import { pushDelivery } from "../../fleet/support/deliveries.ts";
import { record } from "../../fleet/support/fake-aws.ts";
import { TestRepository } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { medianOf } from "../measure.ts";
import { scratchCopy } from "../repositories.ts";
import { assumptions } from "./assumptions.ts";
import { type Rig, startRig, webhookSecret } from "./rig.ts";
import type { Stack } from "./stack.ts";
import { combined, type Measured } from "./work.ts";

export type MeasuredJobs = Record<string, Measured>;

/** How many of a thing the larger measurements hold. */
export const measuredSizes = { burst: 10, logEntries: 100, archives: 500 };
/** Enough pushes in a row for their mean to include two compactions. */
const pushesInARow = 16;

/** Returns the median of `runs` measurements of each job. `sample` is the repository that is pushed to. */
export async function measureJobs(
  sample: { dir: string },
  stack: Stack,
  runs: number,
): Promise<MeasuredJobs> {
  const rig = await startRig();
  const all: MeasuredJobs[] = [];
  try {
    for (let run = 0; run < runs; run++) {
      all.push({
        ...(await measureSample(rig, stack, `sample-${run}`, sample.dir)),
        ...(await measureSmall(rig, stack, `small-${run}`)),
        ...(await measureSchedule(rig, stack, `listed-${run}`)),
      });
      rig.stopFunctions();
    }
  } finally {
    await rig.close();
  }
  const median = (name, part) => medianOf(all.map((jobs) => jobs[name][part]));
  return Object.fromEntries(
    Object.entries(all[0]).map(([name, { metrics }]) => [
      name,
      { whole: median(name, "whole"), toCommit: median(name, "toCommit"), metrics },
    ]),
  );
}

const batchOf = (job: object) => ({ Records: [record(job)] });

async function meanOf(times: number, measure: (nth: number) => Promise<Measured>) {
  const all: Measured[] = [];
  for (let nth = 0; nth < times; nth++) all.push(await measure(nth));
  return combined(all.map((each) => [each, 1 / times]));
}

/** Starts an upkeep function that verifies at every job, and gives it one. Returns its next invocation. */
async function warmVerifier(rig: Rig, { functions }: Stack, prefix: string, repository: string) {
  const upkeep = rig.start("upkeep", prefix, functions.upkeep.memoryMB, { PACKVAULT_VERIFY_EVERY: "0" });
  const verify = () => upkeep(batchOf({ archive: archiveKey(repository) }), '"Verified":1');
  await verify();
  return verify;
}

/** Imports and verifies the sample, and then pushes to it through the webhook. */
async function measureSample(rig: Rig, stack: Stack, prefix: string, dir: string): Promise<MeasuredJobs> {
  const { forge, aws } = rig;
  const [archive, push, webhook] = ["archive", "push", "webhook"].map((name) =>
    rig.start(name, prefix, stack.functions[name].memoryMB),
  );
  const source = new TestRepository(scratchCopy(dir));
  const repository = forge.server.serve(source.dir, "acme/sample.git");
  const history = [];
  forge.hosted = [{ path: "acme/sample", pushes: history }];
  const absentWiki = batchOf({ repository: repository.replace(/\.git$/, ".wiki.git"), optional: true });
  const jobs: MeasuredJobs = {};

  jobs.coldAbsentWiki = await archive(absentWiki, "");
  jobs.import = await archive(batchOf({ repository }), '"Archived":1');
  jobs.verify = await (await warmVerifier(rig, stack, prefix, repository))();

  const random = new Random(1);
  const main = source.git("symbolic-ref", "HEAD");
  const topic = "refs/heads/bench-topic";
  const tips = { [main]: source.git("rev-parse", "HEAD") };
  /** Makes a commit, in place of the tip if `isForced`, and notes it in the forge's push history. */
  const commit = (ref: string, isForced = false) => {
    const parent = isForced ? source.git("rev-parse", `${tips[ref]}^`) : (tips[ref] ?? tips[main]);
    const files = { [`dir-0/file-${random.int(32)}`]: random.bytes(assumptions.workload.pushBytes) };
    const update = {
      ref,
      old: tips[ref] ?? null,
      new: source.commit({ ref, files, parents: [parent] }),
      pusher: "ada",
    };
    tips[ref] = update.new;
    history.push({ ...update, time: new Date().toISOString() });
    return update;
  };
  const deliveries: Measured[] = [];
  const deliver = async (updates, expected = '"Archived":1') => {
    aws.reset();
    for (const update of updates) {
      const event = pushDelivery("github", repository, update, { secret: webhookSecret, id: randomUUID() });
      deliveries.push(await webhook(event, '"WebhooksQueued":1'));
    }
    const Records = aws.jobs.map((job) => record(job, { SentTimestamp: String(Date.now()) }));
    return push({ Records }, expected, updates.length);
  };

  jobs.coldPush = await deliver([commit(topic)]);
  jobs.push = await meanOf(pushesInARow, () => deliver([commit(topic)]));
  jobs.forcePush = await deliver([commit(topic, true)]);
  jobs.burst = await deliver(Array.from({ length: measuredSizes.burst }, () => commit(topic)));
  jobs.rewrite = await deliver([commit(main, true)], '"Rewrites":1');
  jobs.coldWebhook = deliveries.shift();
  jobs.webhook = combined(deliveries.map((each) => [each, 1 / deliveries.length]));

  commit(topic);
  jobs.catchUp = await archive(batchOf({ repository, mark: "first" }), '"Archived":1');
  jobs.check = await meanOf(8, () => archive(batchOf({ repository }), '"Unchanged":1'));
  jobs.markedCheck = await meanOf(4, (nth) =>
    archive(batchOf({ repository, mark: `${nth}` }), '"Unchanged":1'),
  );
  jobs.absentWiki = await meanOf(8, () => archive(absentWiki, ""));
  return jobs;
}

/** Measures what does not depend on a repository's size, on one of a single commit. */
async function measureSmall(rig: Rig, stack: Stack, prefix: string): Promise<MeasuredJobs> {
  const archive = rig.start("archive", prefix, stack.functions.archive.memoryMB);
  const maintain = rig.start("maintain", prefix, stack.functions.maintain.memoryMB);
  const jobs: MeasuredJobs = {};
  jobs.coldTimer = await maintain({}, '"archives":0');
  jobs.timer = await maintain({}, '"archives":0');

  const source = rig.forge.create("acme/small", { pushes: [] });
  const repository = source.url;
  await archive(batchOf({ repository }), '"Archived":1');
  const verify = await warmVerifier(rig, stack, prefix, repository);
  const upkeep = rig.start("upkeep", prefix, stack.functions.upkeep.memoryMB);
  // Without its record of the last sweep, a job sweeps again.
  const sweep = async () => {
    const key = `${prefix}/${archiveKey(repository)}/status.json`;
    await rig.put(key, { ...(await rig.get(key)), upkeep: undefined });
    return upkeep(batchOf({ archive: archiveKey(repository) }), "");
  };
  await sweep();
  jobs.sweep = await sweep();
  jobs.verifySmall = await verify();

  // New branches at an archived commit lengthen the log, and add no pack.
  const tip = source.git("rev-parse", "HEAD");
  const refs = Array.from({ length: measuredSizes.logEntries }, (_, nth) => `refs/heads/b${nth}`);
  for (const ref of refs) source.git("update-ref", ref, tip);
  const pushes = refs.map((ref) => ({ ref, old: null, new: tip, pusher: "ada", id: randomUUID() }));
  await archive(batchOf({ repository, pushes }), '"Archived":1');
  jobs.verifyLongLog = await verify();
  jobs.sweepLongLog = await sweep();

  const others = [1, 2, 3].map((nth) => rig.forge.create(`acme/small-${nth}`, { pushes: [] }).url);
  jobs.importSmall = await meanOf(others.length, (nth) =>
    archive(batchOf({ repository: others[nth], mark: "first" }), '"Archived":1'),
  );
  return jobs;
}

/** Measures a pass over archives that all need a routine check, and the timer that queues those. */
async function measureSchedule(rig: Rig, stack: Stack, prefix: string): Promise<MeasuredJobs> {
  const { forge } = rig;
  forge.hosted = Array.from({ length: measuredSizes.archives }, (_, nth) => ({
    path: `acme/repository-${nth}`,
  }));
  const summary = { refs: 1, packs: 1, bytes: 1, snapshot: 1 };
  const lastMatchAt = new Date(Date.now() - hourMs).toISOString();
  for (const { path } of forge.hosted) {
    const repository = `${forge.origin}/${path}.git`;
    await rig.put(`${prefix}/${archiveKey(repository)}/status.json`, { repository, summary, lastMatchAt });
  }
  const schedule = rig.start("schedule", prefix, stack.functions.schedule.memoryMB);
  const coldDue = await schedule({ due: true }, "");
  const due = await schedule({ due: true }, "");
  const timer = { periodMinutes: stack.passSeconds / 60 };
  await schedule(timer, '"HealthySchedules":1');
  const pass = await schedule(timer, '"HealthySchedules":1');
  const job = { repository: `${forge.origin}/${forge.hosted[0].path}.git` };
  await rig.put(`${prefix}/_checks.json`, { checks: [{ dueMs: 0, job }] });
  const dueWithJobs = await schedule({ due: true }, '"jobs":1');
  return { coldDue, due, pass, dueWithJobs };
}
