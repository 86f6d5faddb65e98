import { handler as archive } from "../../functions/archive.ts";
import { handler } from "../../functions/schedule.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { StatusFile } from "../../lib/archive/log/status-file.ts";
import { openStore } from "../../lib/store/open.ts";
import { awsFault, FakeAws } from "../fleet/support/fake-aws.ts";
import { FakeForge } from "../fleet/support/fake-forge.ts";
import { failure, skipAhead } from "../fleet/support/settings.ts";
import { tempDir } from "../support/temp.ts";
import { invoke } from "./support/invoke.ts";

let aws: FakeAws;
let forge: FakeForge;
let settings: Record<string, string>;

beforeEach(async () => {
  [aws, forge] = await Promise.all([FakeAws.start(), FakeForge.start()]);
  const PACKVAULT_SOURCES = `${forge.origin}/acme`;
  settings = { ...aws.env, PACKVAULT_SOURCES, PACKVAULT_STORE: tempDir(), PACKVAULT_TOKEN: "the-token" };
});
afterEach(() => Promise.all([aws.close(), forge.close()]));

const run = (env = {}, remainingMs?: number) => invoke(handler, {}, { ...settings, ...env }, remainingMs);
const drain = () => invoke(archive, aws.receive(), settings);
const hosted = (length) => Array.from({ length }, (_, nth) => ({ path: `acme/r${nth}` }));
const statusFileOf = async (url) =>
  new StatusFile((await openStore(settings.PACKVAULT_STORE)).at(archiveKey(url)));
const unhealthy = { HealthySchedules: 0, SourceFailures: 1 };

test("queues 10,000 repositories, each in a group of its own", async () => {
  forge.hosted = hosted(10_000);
  const { result, metrics } = await run();
  expect(result.queued).toBe(10_000);
  expect(metrics).toMatchObject({ HealthySchedules: 1, ExpectedRepositories: 10_000, StaleRepositories: 0 });
  expect(new Set(aws.messages.map(({ MessageGroupId }) => MessageGroupId)).size).toBe(10_000);
});

test("queues a repository once though two sources name it, and again on the next run", async () => {
  forge.hosted = [{ path: "acme/api", wiki: true }];
  const env = { PACKVAULT_SOURCES: `${forge.origin}/acme,${forge.origin}/acme/api.git` };
  await run(env);
  await run(env);
  const jobs = [
    { repository: `${forge.origin}/acme/api.git` },
    { repository: `${forge.origin}/acme/api.wiki.git`, optional: true },
  ];
  expect(aws.jobs).toHaveLength(4);
  expect(aws.jobs).toEqual(expect.arrayContaining(jobs));
});

test("counts what is current, and what has gone unconfirmed for too long", async () => {
  const { url } = forge.create("acme/api", { wiki: true });
  await run();
  await drain();
  expect((await run()).metrics).toMatchObject({
    ExpectedRepositories: 1,
    CurrentRepositories: 1,
    StaleRepositories: 0,
  });
  skipAhead(27 * 3600_000);
  const { metrics, logs } = await run();
  expect(metrics).toMatchObject({ CurrentRepositories: 0, StaleRepositories: 1 });
  expect(logs[0]).toMatchObject({
    repository: url,
    message: "stale because it last matched its source 27 hours ago",
  });
});

test("an expired token is never a healthy run, whether the forge refuses it or lists nothing", async () => {
  forge.create("acme/api");
  await run();
  await drain();
  const stillExpected = { ...unhealthy, ExpectedRepositories: 1 };
  expect(await run({ PACKVAULT_TOKEN: "expired" })).toMatchObject({
    error: { code: "auth" },
    metrics: stillExpected,
  });
  forge.hosted = [];
  expect(await run()).toMatchObject({ error: failure("not-found", "token"), metrics: stillExpected });
});

test("nor is a run in which most repositories have vanished", async () => {
  for (const { path } of hosted(6)) forge.create(path);
  await run();
  await drain();
  forge.hosted.length = 1;
  expect(await run()).toMatchObject({ error: failure("not-found", "no longer 5"), metrics: unhealthy });
  expect(aws.jobs.map(({ missing }) => missing !== undefined)).toEqual([false, ...Array(5).fill(true)]);
  skipAhead(27 * 3600_000);
  expect((await run()).metrics).toMatchObject({ HealthySchedules: 1, ExpectedRepositories: 1 });
});

test("counts even one repository that has vanished, but not one that is newer than the listing", async () => {
  const [, { url }] = [forge.create("acme/api"), forge.create("acme/secret")];
  await run();
  await drain();
  forge.hosted.pop();
  const { metrics, logs } = await run();
  expect(metrics).toMatchObject({ HealthySchedules: 1, VanishedRepositories: 1 });
  expect(logs[0]).toMatchObject({ level: "WARN", repository: url });

  await (
    await statusFileOf(url)
  ).update(() => ({ lastMatchAt: new Date(Date.now() + 60_000).toISOString() }));
  expect((await run()).metrics.VanishedRepositories).toBe(0);
});

test.each([
  [{ stalls: 1 }, 0],
  [{ stalls: 7 }, 1],
  [{ stalls: 1, lastError: { code: "no-progress" } }, 1],
])("a first fetch that gets nowhere, %j, counts as %i stale", async ({ stalls, ...rest }, stale) => {
  forge.hosted = hosted(1);
  const repository = `${forge.origin}/acme/r0.git`;
  const fetching = { since: new Date().toISOString(), steps: 0, stalls };
  await (await statusFileOf(repository)).update(() => ({ repository, fetching, ...rest }));
  expect((await run()).metrics.StaleRepositories).toBe(stale);
});

test("a source that fails or is slow does not hold up the others", async () => {
  forge.hosted = hosted(3);
  const queued = new Promise((resolve) => (aws.fault = () => void resolve(undefined)));
  forge.intercept = ({ path }) => (path.includes("/slow/") ? queued : undefined);
  const PACKVAULT_SOURCES = ["slow", "nobody", "acme"].map((owner) => `${forge.origin}/${owner}`).join();
  const { error, metrics, logs } = await run({ PACKVAULT_SOURCES });
  expect(error.message).toContain("2 sources of 3 failed");
  expect(metrics).toMatchObject(unhealthy);
  expect(logs.filter(({ source }) => source)).toHaveLength(2);
  expect(aws.jobs).toHaveLength(3);
});

test("a source that hangs is reported before the function's time is up", async () => {
  forge.intercept = () => new Promise(() => {});
  expect(await run({}, 300)).toMatchObject({ error: failure("aborted", "time ran out"), metrics: unhealthy });
});

test("sends again what the queue left out of a batch, and fails if it takes nothing", async () => {
  forge.hosted = hosted(10);
  aws.fault = (_action, input) => aws.SendMessageBatch(input, "", input.Entries.length === 10 ? 3 : 0);
  expect((await run()).metrics.HealthySchedules).toBe(1);
  expect(aws.jobs).toHaveLength(10);
  aws.fault = () => awsFault("AccessDenied");
  expect(await run()).toMatchObject({ error: failure("usage", "cannot queue jobs"), metrics: unhealthy });
});

test("no sources is a failure", async () => {
  expect(await run({ PACKVAULT_SOURCES: "" })).toMatchObject({
    error: { code: "usage" },
    metrics: unhealthy,
  });
});
