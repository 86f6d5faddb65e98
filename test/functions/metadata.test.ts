/** Metadata jobs, from the webhook and the schedule through both queues to the archive function. */
import { join } from "node:path";
import { handler as worker } from "../../functions/archive.ts";
import { handler as schedule } from "../../functions/schedule.ts";
import { handler as webhook } from "../../functions/webhook.ts";
import { archiveKey, metadataKeyOf } from "../../lib/archive/log/location.ts";
import { readStatus } from "../../lib/archive/log/status-file.ts";
import { hourMs, minuteMs } from "../../lib/base/quantities.ts";
import { openStore } from "../../lib/store/open.ts";
import { deliveries, hookSecret } from "../fleet/support/deliveries.ts";
import { awsFault, FakeAws, record } from "../fleet/support/fake-aws.ts";
import { type IssueForge, startIssueForge } from "../fleet/support/issue-forge.ts";
import { fileOf } from "../fleet/support/settings.ts";
import { git } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { FifoQueue } from "./support/fifo-queue.ts";
import { invoke } from "./support/invoke.ts";

let aws: FakeAws, forge: IssueForge, dir: string, bulk: FifoQueue, pushes: FifoQueue, env, pushEnv;

beforeAll(async () => (aws = await FakeAws.start()));
afterAll(() => aws.close());
beforeEach(async () => {
  // Only the date is faked, so that a test can skip hours.
  const timers = ["Immediate", "Interval", "Timeout"].flatMap((name) => [`set${name}`, `clear${name}`]);
  const doNotFake = [...timers, "hrtime", "nextTick", "performance", "queueMicrotask"] as never;
  jest.useFakeTimers({ advanceTimers: 1, doNotFake });
  [forge, dir] = [await startIssueForge(), tempDir()];
  aws.reset();
  configure([sourceOn(forge)]);
  bulk = new FifoQueue(aws, env.PACKVAULT_QUEUE_URL);
  pushes = new FifoQueue(aws, pushEnv.PACKVAULT_QUEUE_URL);
});
afterEach(() => jest.useRealTimers());

const sourceOn = ({ origin, reader, kind }: IssueForge) =>
  ({ url: `${origin}/acme`, token: reader, forge: kind, wikis: false, metadata: true }) as object;

function configure(sources: object[], more = {}) {
  const PACKVAULT_CONFIG = fileOf({ sources });
  env = { ...aws.env, PACKVAULT_STORE: dir, PACKVAULT_CONFIG, PACKVAULT_WEBHOOK_SECRET: hookSecret, ...more };
  const bulkUrl = env.PACKVAULT_QUEUE_URL;
  pushEnv = {
    ...env,
    PACKVAULT_QUEUE_URL: bulkUrl.replace("jobs", "pushes"),
    PACKVAULT_BULK_QUEUE_URL: bulkUrl,
  };
}

const skip = (ms: number) => jest.setSystemTime(Date.now() + ms);
const runBulk = () => bulk.deliver((event) => invoke(worker, event, env));
const runPushes = () => pushes.deliver((event) => invoke(worker, event, pushEnv));
const runBatch = (Records) => invoke(worker, { Records }, env);
const jobsIn = (queue: FifoQueue) => queue.waiting().map(({ body }) => JSON.parse(body));

/** Runs the bulk queue until it is empty or, with `waits` false, holds only hidden messages. Returns all that was printed. */
async function drain({ waits = true } = {}) {
  const [logs, metrics] = [[], {} as Record<string, number>];
  for (let nth = 0; bulk.nextMs <= (waits ? Number.MAX_VALUE : Date.now()); nth++) {
    if (nth === 200) throw new Error("the queue does not drain");
    skip(Math.max(0, bulk.nextMs - Date.now()));
    const outcome = await runBulk();
    if (outcome.error) throw outcome.error;
    logs.push(...outcome.logs);
    for (const [name, value] of Object.entries<number>(outcome.metrics))
      metrics[name] = (metrics[name] ?? 0) + value;
  }
  return { logs, metrics };
}

function create(name: string, issues = 1, on = forge) {
  const hosted = on.create(`acme/${name}`);
  const items = Array.from({ length: issues }, (_, nth) =>
    hosted.tracker.addIssue({ title: `Issue ${nth}` }),
  );
  return { hosted, tracker: hosted.tracker, items, repository: on.url(hosted.path) };
}

/** Returns a repository whose git data is archived, and nothing else. */
async function archived(name: string, issues = 1, on = forge) {
  const created = create(name, issues, on);
  const { error } = await invoke(
    worker,
    { repository: created.repository },
    { ...env, PACKVAULT_CONFIG: fileOf({ sources: [{ ...sourceOn(on), metadata: false }] }) },
  );
  expect(error).toBeUndefined();
  return created;
}

const keyOf = (repository: string) => metadataKeyOf(archiveKey(repository));
const inArchive = (repository: string, ...args: string[]) => git(join(dir, keyOf(repository)), args);
const issuesOf = (repository: string) =>
  inArchive(repository, "ls-tree", "-r", "--name-only", "main").match(/\/\d+xx\/\d+\.json$/gm) ?? [];
const statusOf = async (repository: string) => readStatus(await openStore(dir), { key: keyOf(repository) });
const eventAbout = (clone_url: string, number: number) =>
  deliveries.github(clone_url, {
    event: "issue_comment",
    payload: { repository: { clone_url }, issue: { number } },
  });

describe("an event", () => {
  test("goes to the bulk queue, and has an edit archived that left the times alone", async () => {
    const { repository, tracker, items } = await archived("web");
    const comment = tracker.addComment(items[0], { body: "First wording" });
    tracker.addIssue();
    await runBatch([record({ repository, metadata: true })]);
    tracker.edit(comment, { body: "Second wording" }, { quietly: true });

    expect((await invoke(webhook, eventAbout(repository, 1), pushEnv)).result.statusCode).toBe(202);
    expect(jobsIn(pushes)).toEqual([]);
    const { logs, metrics } = await drain();
    expect(inArchive(repository, "diff", "main~", "main")).toMatch(/-.*First wording[^]*\+.*Second wording/);
    expect(logs).toMatchObject([{ message: "metadata archived", repository, metadata: true }]);
    expect(metrics).toEqual({ MetadataRuns: 1, MetadataRequests: expect.any(Number) });
  });

  test("that the bulk queue refuses is passed on by the push function", async () => {
    const { repository } = create("web");
    aws.fault = (_action, { QueueUrl }) => (QueueUrl.includes("jobs") ? awsFault("AccessDenied") : undefined);
    await invoke(webhook, eventAbout(repository, 1), pushEnv);
    aws.fault = undefined;
    await runPushes();
    expect(forge.server.requests).toEqual([]);
    expect(jobsIn(bulk)).toEqual([{ repository, metadata: { named: [{ folder: "issues", number: 1 }] } }]);
  });

  test("for a repository with no archive leads to both archives, with only one queue", async () => {
    const { repository } = create("web");
    await invoke(webhook, eventAbout(repository, 1), env);
    expect((await drain()).metrics).toMatchObject({ Archived: 1, MetadataRuns: 1 });
    expect(issuesOf(repository)).toHaveLength(1);
  });
});

describe("a job for git data", () => {
  test("leads to a metadata job after the first push, and not after the second", async () => {
    const { repository, hosted } = create("web");
    for (let nth = 0; nth < 2; nth++) {
      hosted.git.commit();
      const payload = { repository: forge.json(hosted) };
      await invoke(webhook, deliveries.github(repository, { payload }), pushEnv);
      expect((await runPushes()).metrics).toMatchObject({ Archived: 1 });
    }
    expect(jobsIn(bulk)).toMatchObject([{ repository, metadata: {} }]);
  });

  test("that names only its repository leads to one, and succeeds even if that cannot be queued", async () => {
    const { repository } = await archived("web");
    await runBatch([record({ repository, metadata: false })]);
    expect(jobsIn(bulk)).toEqual([]);
    await runBatch([record({ repository })]);
    expect(jobsIn(bulk)).toMatchObject([{ repository, metadata: {} }]);
    aws.fault = () => awsFault("AccessDenied");
    const { result, logs } = await runBatch([record({ repository })]);
    expect(result.batchItemFailures).toEqual([]);
    expect(logs).toMatchObject([{ message: "unchanged" }, { level: "WARN", metadata: true }]);
  });

  test("runs and leaves the queue before a metadata job of its batch starts", async () => {
    const { repository } = await archived("web");
    const [first, second] = [1, 2].map((number) =>
      record({ repository, metadata: { named: [{ folder: "issues", number }] } }),
    );
    const forGit = record({ repository, metadata: false });
    let removed;
    forge.intercept = ({ path }) => void (path.includes("/issues") && (removed ??= [...aws.removed]));
    const { logs } = await runBatch([first, forGit, second]);
    expect(logs.map(({ message }) => message)).toEqual(["unchanged", "metadata archived"]);
    expect(removed).toEqual([forGit.receiptHandle]);
    expect(forge.apiLog).toContain("GET /repos/acme/web/issues/2 404");
  });
});

test("a direct invocation archives both, and a gap fails only one that asks for nothing else", async () => {
  const { repository } = create("web");
  forge.refused.add("releases");
  const { result } = await invoke(worker, { repository }, { ...env, PACKVAULT_QUEUE_URL: "" });
  expect(result).toMatchObject({
    status: "archived",
    metadata: { status: "failed", result: { openGaps: 1 } },
  });
  expect(issuesOf(repository)).toHaveLength(1);
  expect((await invoke(worker, { repository, metadata: true }, env)).error).toMatchObject({
    code: "missing-object",
  });
});

test("a failure holds up no other repository, and waits for the schedule", async () => {
  const [bad, good] = [await archived("bad"), await archived("good")];
  forge.intercept = ({ path }) => (path.includes("/bad/issues") ? { body: "not JSON" } : undefined);
  const { result, metrics } = await runBatch(
    [bad, good].map(({ repository }) => record({ repository, metadata: true })),
  );
  expect([result.batchItemFailures, jobsIn(bulk)]).toEqual([[], []]);
  expect(metrics).toEqual({ MetadataRuns: 2, MetadataFailures: 1, MetadataRequests: expect.any(Number) });
  expect(await statusOf(bad.repository)).toMatchObject({ lastError: { code: "protocol" } });

  forge.intercept = undefined;
  await invoke(schedule, { periodMinutes: 360 }, env);
  await drain();
  expect(issuesOf(bad.repository)).toHaveLength(1);
});

test("of the jobs that keep killing the function, the first is dropped and the others start afresh", async () => {
  const [killer, other] = [await archived("killer"), create("other")];
  const jobs = [killer, other].map(({ repository }) => ({ repository, metadata: {} }));
  const { result } = await runBatch(jobs.map((job) => record(job, { ApproximateReceiveCount: "3" })));
  expect([result.batchItemFailures, jobsIn(bulk)]).toEqual([[], [jobs[1]]]);
  expect((await statusOf(killer.repository)).lastError.message).toContain("MemoryMB");
});

describe("a large repository", () => {
  test("gets through more rate-limit windows than there are retries or hops, and holds up nothing", async () => {
    const second = await startIssueForge("gitlab");
    configure([sourceOn(forge), sourceOn(second)], { PACKVAULT_MAX_HOPS: "2" });
    const [large, small, elsewhere] = [
      await archived("large", 160),
      await archived("small"),
      await archived("web", 1, second),
    ];
    Object.assign(forge, { maxPageSize: 2, rateLimit: { limit: 15, windowMs: hourMs } });
    const startedMs = Date.now();
    await runBatch([large, small].map(({ repository }) => record({ repository, metadata: true })));
    await drain({ waits: false });
    expect(bulk.nextMs - Date.now()).toBeGreaterThan(55 * minuteMs);

    // Meanwhile, with only the one queue: a push to the same repository, and another forge's metadata.
    large.hosted.git.commit();
    const payload = { repository: forge.json(large.hosted) };
    await invoke(webhook, deliveries.github(large.repository, { payload }), env);
    await runBatch([record({ repository: elsewhere.repository })]);
    expect((await drain({ waits: false })).metrics).toMatchObject({ Archived: 1, MetadataRuns: 1 });
    expect(issuesOf(elsewhere.repository)).toHaveLength(1);

    const { metrics } = await drain();
    expect(Object.keys(metrics)).toEqual(["MetadataRuns", "MetadataRequests"]);
    expect(Date.now() - startedMs).toBeGreaterThan(8 * hourMs);
    expect(Date.parse((await statusOf(small.repository)).lastMatchAt) - startedMs).toBeLessThan(4 * hourMs);
    expect(issuesOf(large.repository)).toHaveLength(160);
    expect((await statusOf(large.repository)).metadata.isUnfinished).toBeUndefined();
    expect(bulk.deadLetters).toEqual([]);
    expect(forge.apiLog.filter((line) => line.endsWith(" 403"))).toEqual([]);
  });

  test("is continued when its time is up, and after maxHops by the schedule", async () => {
    configure([sourceOn(forge)], { PACKVAULT_MAX_HOPS: "2" });
    const { repository } = await archived("large", 3);
    forge.intercept = ({ path }) => (path.includes("/issues?") ? new Promise(() => {}) : undefined);
    const briefly = (event) => invoke(worker, event, env, 50);
    await briefly({ Records: [record({ repository, metadata: true })] });
    expect(jobsIn(bulk)).toMatchObject([{ hop: 1 }]);
    const { logs } = await bulk.deliver(briefly);
    expect(logs).toMatchObject([
      { message: "metadata partial" },
      { message: "metadata is left to the schedule" },
    ]);
    expect(jobsIn(bulk)).toEqual([]);

    forge.intercept = undefined;
    await invoke(schedule, { periodMinutes: 360 }, env);
    await drain();
    expect(issuesOf(repository)).toHaveLength(3);
  });

  test("has its waiting message replaced, if that keeps coming back early", async () => {
    const job = { repository: forge.url("acme/web"), metadata: { resumeMs: Date.now() + hourMs } };
    const { result } = await runBatch([record(job, { ApproximateReceiveCount: "3" })]);
    expect([result.batchItemFailures, jobsIn(bulk)]).toEqual([[], [job]]);
  });
});

describe("the schedule", () => {
  test("checks the metadata of a repository whose git data it skips", async () => {
    const { repository, tracker } = create("web");
    await invoke(schedule, { periodMinutes: 360 }, env);
    expect((await drain()).metrics).toMatchObject({ Archived: 1, MetadataRuns: 1 });
    tracker.addIssue();
    skip(6 * hourMs);
    expect((await invoke(schedule, { periodMinutes: 360 }, env)).result).toMatchObject({
      skipped: 1,
      queued: 1,
    });
    expect((await drain()).metrics).toEqual({ MetadataRuns: 1, MetadataRequests: expect.any(Number) });
    expect(issuesOf(repository)).toHaveLength(2);
  });

  test("has a check dropped that another run has served, or that is hours late", async () => {
    const { repository } = await archived("web");
    const check = record({ repository, metadata: { dueMs: Date.now() - 1 } });
    expect((await runBatch([check])).metrics).toMatchObject({ MetadataRuns: 1 });
    expect((await runBatch([check])).metrics).toEqual({});
    skip(8 * hourMs);
    const late = record({ repository, metadata: { dueMs: Date.now() - 7 * hourMs } });
    expect((await runBatch([late])).metrics).toEqual({});
    expect((await runBatch([late, record({ repository, metadata: { named: [] } })])).metrics).toMatchObject({
      MetadataRuns: 1,
    });
  });
});
