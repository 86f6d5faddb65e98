import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { handler } from "../../functions/maintain.ts";
import { recordFailure } from "../../lib/archive/log/status-file.ts";
import { awsFault, FakeAws, record } from "../fleet/support/fake-aws.ts";
import { dayMs, hourMs, threeArchives, travel } from "../fleet/upkeep/upkeep-setup.ts";
import { invoke } from "./support/invoke.ts";

let aws: FakeAws;
let store, replica, a, b, c, env;
beforeAll(async () => {
  aws = await FakeAws.start();
});
afterAll(() => aws.close());
beforeEach(async () => {
  aws.reset();
  ({
    store,
    replica,
    archives: [a, b, c],
  } = await threeArchives());
  const PACKVAULT_UPKEEP_QUEUE_URL = aws.env.PACKVAULT_QUEUE_URL.replace("jobs", "upkeep");
  env = { ...aws.env, PACKVAULT_STORE: store.location, PACKVAULT_UPKEEP_QUEUE_URL };
});

const timer = () => invoke(handler, {}, env);
const work = (remainingMs?) => invoke(handler, aws.receive(), env, remainingMs);
/** Runs the timer and its jobs, and returns the archives that had one. */
async function round() {
  await timer();
  const keys = aws.jobs.map(({ archive }) => archive).sort();
  expect((await work()).result).toEqual({ batchItemFailures: [] });
  return keys;
}

test("the timer queues one job for each archive, and none while those wait or nothing is due", async () => {
  await recordFailure(store, "https://example.com/never", new Error("nothing is stored"));
  const queues = [];
  aws.fault = (_action, { QueueUrl }) => void queues.push(QueueUrl);
  expect(await timer()).toMatchObject({ result: { queued: 3, verified: 0 }, metrics: { MaintainRuns: 1 } });
  expect(queues).toEqual([env.PACKVAULT_UPKEEP_QUEUE_URL]);
  expect(new Set(aws.messages.map(({ MessageGroupId }) => MessageGroupId)).size).toBe(3);
  travel(3 * dayMs);
  const { result, metrics } = await timer();
  expect([result.queued, Math.round(metrics.LapAge / 86_400)]).toEqual([0, 3]);

  expect((await work()).metrics).toEqual({ Verified: 3 });
  travel(3 * dayMs);
  expect(await round()).toEqual([]);
  travel(3.5 * dayMs);
  expect(await round()).toHaveLength(3);
  expect((await timer()).metrics.LapAge).toBeLessThan(60);
});

test("a job that was lost is queued again after a day", async () => {
  await timer();
  aws.messages.shift();
  await work();
  travel(3 * hourMs);
  expect(await round()).toEqual([]);
  travel(dayMs);
  expect(await round()).toEqual([a.key]);
});

test("retention follows a push, a new rule and the passing of time, and then rests", async () => {
  env.PACKVAULT_VERIFY_EVERY = "10y";
  await round();
  const tip = await a.push();
  const orphan = a.orphan(0);
  travel(dayMs + hourMs);
  expect([await round(), existsSync(orphan)]).toEqual([[a.key], false]);

  env.PACKVAULT_KEEP_WITHIN = "5d";
  travel(dayMs);
  expect([await round(), await a.kept()]).toEqual([
    [a.key, b.key, c.key],
    [1, 2],
  ]);
  travel(4 * dayMs);
  expect([await round(), await a.kept()]).toEqual([[a.key], [2]]);
  for (let days = 0; days < 3; days++) await (travel(dayMs), round());
  travel(dayMs);
  expect([await round(), await a.restored()]).toEqual([[], tip]);
});

test("the replica follows each push, and a failed copy waits for the next timer", async () => {
  env.PACKVAULT_REPLICA = replica.location;
  await round();
  expect(await round()).toEqual([]);
  const tip = await b.push();
  renameSync(replica.location, `${replica.location}-away`);
  writeFileSync(replica.location, "not a directory");
  travel(3 * hourMs);
  expect(Math.round((await timer()).metrics.ReplicaLag / 3600)).toBe(3);
  expect(await work()).toMatchObject({ result: { batchItemFailures: [] }, metrics: { CopyFailures: 1 } });

  rmSync(replica.location);
  renameSync(`${replica.location}-away`, replica.location);
  travel(3 * hourMs);
  expect([await round(), await b.restored(replica)]).toEqual([[b.key], tip]);
  expect(await timer()).toMatchObject({ result: { queued: 0 }, metrics: { ReplicaLag: 0 } });
});

test("the next timer finds a folder that either store has lost", async () => {
  env.PACKVAULT_REPLICA = replica.location;
  await round();
  expect(await round()).toEqual([]);
  rmSync(store.at(a.key).location, { recursive: true });
  rmSync(replica.at(b.key).location, { recursive: true });
  travel(3 * hourMs);
  expect((await timer()).result.queued).toBe(2);
  expect(await work()).toMatchObject({ result: { batchItemFailures: [] }, metrics: { Damaged: 2 } });
  expect(await b.restored(replica)).toBe(await a.restored(replica));

  // Without the queue, too.
  const { metrics } = await invoke(handler, {}, { ...env, PACKVAULT_UPKEEP_QUEUE_URL: "" });
  expect(metrics.Damaged).toBe(1);
});

test("a job that runs out of time is continued, up to maxHops", async () => {
  env.PACKVAULT_MAX_HOPS = "2";
  await timer();
  aws.messages.length = 1;
  expect((await work(0)).metrics).toEqual({ Continuations: 1 });
  expect(aws.jobs).toEqual([{ archive: a.key, hop: 1 }]);
  expect((await timer()).result.queued).toBe(0);
  const last = await work(0);
  expect([last.metrics, aws.jobs]).toEqual([{ MaintainFailures: 1 }, []]);
  expect(last.logs[0].message).toContain("PACKVAULT_MAX_HOPS");
  const finished = await invoke(handler, { Records: [record({ archive: a.key, hop: 1 })] }, env);
  expect(finished.metrics).toEqual({ Verified: 1 });
});

test("a job stays in the queue if its continuation cannot be queued", async () => {
  await timer();
  aws.messages.length = 1;
  aws.fault = (action) => (action === "SendMessage" ? awsFault("AccessDenied") : undefined);
  const { result, logs } = await work(0);
  expect(result.batchItemFailures).toHaveLength(1);
  expect(logs[0].message).toContain("PACKVAULT_UPKEEP_QUEUE_URL");
});

test("a fault of the store is retried, a bad message is dropped, and damage alerts, each by itself", async () => {
  Object.assign(env, { PACKVAULT_ALARM_TOPIC: aws.topic });
  const status = join(store.at(a.key).location, "status.json");
  rmSync(status);
  mkdirSync(status);
  b.corrupt();
  const jobs = [{ archive: a.key }, "{", { archive: "../x.git" }, { archive: b.key }, { archive: c.key }];
  const Records = jobs.map((job) => record(job, { ApproximateReceiveCount: "2" }));
  const { result, metrics } = await invoke(handler, { Records }, env);
  expect(result.batchItemFailures).toEqual([{ itemIdentifier: Records[0].messageId }]);
  expect([...aws.delays.values()]).toEqual([30]);
  expect(metrics).toMatchObject({ Verified: 1, Damaged: 1, Retries: 1 });
  expect(aws.published).toMatchObject([{ Message: expect.stringContaining(`packvault repair ${b.url}`) }]);
});

test("without its queue, the function does the same work itself", async () => {
  const tip = await a.push();
  Object.assign(env, {
    PACKVAULT_UPKEEP_QUEUE_URL: "",
    PACKVAULT_REPLICA: replica.location,
    PACKVAULT_KEEP_LAST: "1",
  });
  const { result, metrics } = await timer();
  expect(result).toMatchObject({ status: "finished", archives: 3, verified: 3, copied: 3, expired: 1 });
  expect([metrics.ExpiredSnapshots, aws.calls]).toEqual([1, []]);
  expect([await a.kept(replica), await a.restored(replica)]).toEqual([[1, 2], tip]);
});
