/** What `sync` and the functions tell the `notify` and `heartbeat` URLs. */
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { handler as archiveFunction } from "../../../functions/archive.ts";
import { handler as maintainFunction } from "../../../functions/maintain.ts";
import { handler as scheduleFunction } from "../../../functions/schedule.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { dayMs, hourMs } from "../../../lib/base/quantities.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { counted, watched } from "../../archive/support/watched-store.ts";
import { invoke } from "../../functions/support/invoke.ts";
import { fsck, refsOf } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { FakeAws, record } from "../support/fake-aws.ts";
import { FakeForge } from "../support/fake-forge.ts";
import { fleetOn } from "../support/fleet-setup.ts";
import { Receiver } from "../support/receiver.ts";
import { settingsOf, skipAhead } from "../support/settings.ts";

let chat: Receiver;
let forge: FakeForge;
let aws: FakeAws;
let store, api, web;

beforeEach(async () => {
  [chat, forge, aws] = await Promise.all([Receiver.start(), FakeForge.start(), FakeAws.start()]);
  store = await openStore(tempDir());
  [api, web] = ["acme/api", "tools/web"].map((path) => forge.create(path));
  await run();
  chat.heartbeats = 0;
});
afterEach(() => Promise.all([chat.close(), forge.close(), aws.close()]));

async function run(options = {}, owners = ["acme", "tools"]) {
  const sources = owners.map((owner) => ({ url: `${forge.origin}/${owner}`, token: "the-token" }));
  return sync(await settingsOf({ sources }, chat.env), { store, retryDelayMs: 1, ...options });
}

const call = (handler, event = {}, env = {}) =>
  invoke(handler, event, {
    ...{ ...aws.env, ...chat.env, PACKVAULT_STORE: store.location, PACKVAULT_TOKEN: "the-token" },
    ...{ PACKVAULT_SOURCES: `${forge.origin}/acme,${forge.origin}/tools`, ...env },
  });
const breakGit = (prefix, status = 404) =>
  (forge.intercept = ({ path }) => (path.startsWith(prefix) ? { status } : undefined));

/** Damages the archive's pack, and returns a function that undoes that. */
function damage({ url }, root = store.location) {
  const dir = join(root, archiveKey(url), "objects/pack");
  const path = join(
    dir,
    readdirSync(dir).find((name) => name.endsWith(".pack")),
  );
  const intact = readFileSync(path);
  writeFileSync(path, Buffer.from(intact).fill(7, 20, 30));
  return () => writeFileSync(path, intact);
}

test("a rewrite is sent once, after an outage of the chat, with a snapshot that restores", async () => {
  const before = refsOf(api.dir);
  api.commit({ parents: [] });
  chat.fault = () => ({ status: 500 });
  expect(await run()).toMatchObject({ status: "ok", alerts: [{ kind: "rewrite", snapshot: 2 }] });
  chat.fault = undefined;
  await run();
  await run();
  const [text, ...others] = chat.take();
  expect([others, chat.heartbeats]).toEqual([[], 2]);
  const [, url, at] = /^packvault restore (\S+) restored.git --at (\d+) --store /m.exec(text);
  const restored = join(tempDir(), "restored.git");
  await restore(url, restored, { store, at: Number(at) });
  fsck(restored);
  expect(refsOf(restored)).toEqual(before);
});

test("a rewrite with the same number in an archive that was made afresh is sent too", async () => {
  for (let times = 0; times < 2; times++) {
    api.commit({ parents: [] });
    expect((await run()).alerts).toMatchObject([{ kind: "rewrite", snapshot: 2 }]);
    expect(chat.take()).toHaveLength(1);
    rmSync(store.at(archiveKey(api.url)).location, { recursive: true });
    await run();
  }
});

test.each([
  ["sync", "its commit", /log\/0*2\b/, () => run()],
  ["sync", "its run", /status\.json/, () => run({}, ["tools"])],
  ["maintain", "its commit", /log\/0*2\b/, () => call(maintainFunction)],
])("the next %s sends the alert of a sync that was killed after %s", async (_next, _when, lastKey, next) => {
  api.commit({ parents: [] });
  const controller = new AbortController();
  let hasCommitted = false;
  const dying = watched(store, async ({ method, key }, perform) => {
    if (controller.signal.aborted) throw new Error("killed");
    const result = await perform();
    hasCommitted ||= method === "create" && key.startsWith("log/");
    if (hasCommitted && /create|replace/.test(method) && lastKey.test(key)) controller.abort();
    return result;
  });
  await expect(run({ store: dying, signal: controller.signal }, ["acme"])).rejects.toThrow("aborted");
  expect(chat.take()).toEqual([]);
  await next();
  await run();
  expect(chat.takeTitles()).toEqual(["rewrite api"]);
  expect(JSON.parse(await store.read("_notices/state.json")).syncs).toEqual([]);
});

test("a problem is sent once, whichever sources a sync is given, and again when it returns", async () => {
  breakGit("/acme/api");
  await run();
  expect(chat.take()).toEqual([expect.stringContaining(`packvault sync ${api.url} --store `)]);
  await run({}, ["tools"]);
  await run();
  expect(chat.take()).toEqual([]);
  forge.intercept = undefined;
  await run();
  breakGit("/acme/api");
  await run();
  expect([chat.takeTitles(), chat.heartbeats]).toEqual([["failing api"], 2]);
  skipAhead(2 * dayMs);
  await run({}, ["acme"]);
  await run();
  expect(chat.takeTitles()).toEqual(["stale api"]);
});

test("a temporary failure gets an hour, and a source that fails is named in place of its repositories", async () => {
  breakGit("/acme/api", 503);
  await run();
  expect(chat.take()).toEqual([]);
  skipAhead(hourMs + 1000);
  await run({}, ["acme", "nobody"]);
  expect(chat.takeTitles()).toEqual(["failing api", "failing nobody"]);
});

test("a deleted repository has vanished, once, and a renamed one has not", async () => {
  const { forge, config, options } = await fleetOn();
  const [gone, moved] = ["gone", "moved", "kept"].map((name) => forge.create(`acme/${name}`));
  const settings = await settingsOf(config, chat.env);
  await sync(settings, options);
  forge.delete(gone);
  forge.rename(moved, "other/moved");
  await sync(settings, options);
  await sync(settings, options);
  expect(chat.takeTitles()).toEqual(["vanished gone"]);
});

test.each([
  ["sync", () => run()],
  ["schedule", () => call(scheduleFunction)],
  ["maintain", () => call(maintainFunction)],
])("the next %s sends damage that verify found, once, and again if it returns", async (_name, next) => {
  const undo = damage(api);
  await verify(api.url, { store });
  await next();
  expect(chat.take()).toEqual([expect.stringContaining(`packvault repair ${api.url} --store `)]);
  skipAhead(dayMs + 1000);
  await call(maintainFunction);
  await run();
  expect(chat.take()).toEqual([]);
  undo();
  await verify(api.url, { store });
  damage(api);
  await verify(api.url, { store });
  await next();
  expect(chat.takeTitles()).toEqual(["damage api"]);
});

test("damage that upkeep finds goes to the topic daily, and to the URL once", async () => {
  damage(web);
  for (let day = 0; day < 2; day++) {
    await call(maintainFunction, {}, { PACKVAULT_ALARM_TOPIC: aws.topic });
    await run();
    skipAhead(dayMs + 1000);
  }
  expect([aws.published.length, chat.take()]).toEqual([
    2,
    [expect.stringContaining("Snapshots affected: 1")],
  ]);
});

test("damage in the store and damage in the replica each get one notice", async () => {
  const env = { PACKVAULT_REPLICA: tempDir() };
  await call(maintainFunction, {}, env);
  for (const root of [env.PACKVAULT_REPLICA, store.location]) {
    damage(api, root);
    for (let week = 0; week < 2; week++) {
      skipAhead(40 * dayMs);
      await call(maintainFunction, {}, env);
    }
    expect(chat.take()).toEqual([expect.stringContaining(root)]);
  }
});

test("a retried job raises its alert again, and notifies once", async () => {
  api.commit({ parents: [] });
  const sent = { SentTimestamp: String(Date.now() - 1) };
  for (const ApproximateReceiveCount of ["1", "2"]) {
    const Records = [record({ repository: api.url }, { ...sent, ApproximateReceiveCount })];
    expect((await call(archiveFunction, { Records })).metrics.Rewrites).toBe(1);
  }
  expect(chat.takeTitles()).toEqual(["rewrite api"]);
});

test("the schedule sends problems to both the topic and the URL, and a heartbeat only for a healthy pass", async () => {
  skipAhead(2 * dayMs);
  await call(scheduleFunction, {}, { PACKVAULT_ALARM_TOPIC: aws.topic });
  await call(scheduleFunction);
  expect([chat.takeTitles(), aws.published.length, chat.heartbeats]).toEqual([
    ["stale api", "stale web"],
    1,
    2,
  ]);
  await call(scheduleFunction, { due: true });
  await call(scheduleFunction, {}, { PACKVAULT_TOKEN: "expired" });
  expect([chat.takeTitles(), chat.heartbeats]).toEqual([["failing acme", "failing tools"], 2]);
  chat.fault = () => ({ status: 500 });
  const { metrics, logs } = await call(scheduleFunction);
  expect(metrics.HealthySchedules).toBe(1);
  expect(logs).toContainEqual(
    expect.objectContaining({ level: "WARN", message: expect.stringMatching(/^no heart/) }),
  );
});

test("a sync that its time limit stops sends a heartbeat only while nothing is stale", async () => {
  const late = () => run({ deadlineMs: Date.now() - 1 });
  expect([(await late()).status, chat.heartbeats]).toEqual(["partial", 1]);
  skipAhead(2 * dayMs);
  await late();
  expect([chat.heartbeats, chat.takeTitles()]).toEqual([1, ["stale api", "stale web"]]);
});

test("notices add no request for an unchanged repository or an ordinary push", async () => {
  const requests = async (env) => {
    const { store: counting, calls } = counted(store);
    api.commit();
    const sources = ["acme", "tools"].map((owner) => ({
      url: `${forge.origin}/${owner}`,
      token: "the-token",
    }));
    await sync(await settingsOf({ sources }, env), { store: counting });
    return calls.filter(({ store, key }) => !`${store.location}${key}`.includes("_notices")).length;
  };
  await requests({});
  const [withNotices, without] = [await requests(chat.env), await requests({})];
  expect(withNotices).toBeLessThanOrEqual(without);
});
