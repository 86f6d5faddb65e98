/** What `status`, `doctor`, `acknowledge`, the schedule and notices make of metadata archives. */
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { handler as scheduleFunction } from "../../../functions/schedule.ts";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey, metadataKeyOf } from "../../../lib/archive/log/location.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { dayMs, hourMs } from "../../../lib/base/quantities.ts";
import { renderPage } from "../../../lib/cli/report/page.ts";
import { describeStatus, failureOf } from "../../../lib/cli/report/text.ts";
import { withSuggestion } from "../../../lib/cli/similar-archives.ts";
import { doctor } from "../../../lib/fleet/health/doctor.ts";
import { withMetadata } from "../../../lib/fleet/health/metadata-log.ts";
import { fleetStatus } from "../../../lib/fleet/health/status.ts";
import { timeline } from "../../../lib/fleet/health/timeline.ts";
import { followMissing } from "../../../lib/fleet/identity/missing.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { acknowledgeAllGaps, acknowledgeGaps } from "../../../lib/fleet/metadata/acknowledge.ts";
import { openStore } from "../../../lib/store/open.ts";
import { invoke } from "../../functions/support/invoke.ts";
import { TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { FakeAws } from "../support/fake-aws.ts";
import { type IssueForge, startIssueForge } from "../support/issue-forge.ts";
import { Receiver } from "../support/receiver.ts";
import { failure, fileOf, settingsOf, skipAhead } from "../support/settings.ts";

let forge: IssueForge;
let chat: Receiver;
let aws: FakeAws;
let store, web;

beforeEach(async () => {
  [forge, chat, aws] = await Promise.all([startIssueForge("github"), Receiver.start(), FakeAws.start()]);
  store = await openStore(tempDir());
  web = forge.create("acme/web");
  web.tracker.addIssue();
});
afterEach(() => Promise.all([chat.close(), aws.close()]));

const owner = () => `${forge.origin}/acme`;
const config = (metadata = true) => ({
  sources: [{ url: owner(), token: forge.reader, forge: "github", metadata }],
});
const run = async (metadata = true, more = {}) =>
  sync(await settingsOf(config(metadata), chat.env), { store, retryDelayMs: 1, ...more });
const status = async (metadata = true, more = {}) =>
  fleetStatus(await settingsOf(config(metadata)), { store, live: false, ...more });
const schedule = () =>
  invoke(
    scheduleFunction,
    {},
    {
      ...{ ...aws.env, PACKVAULT_ALARM_TOPIC: aws.topic, PACKVAULT_STORE: store.location },
      ...{ PACKVAULT_SOURCES: owner(), PACKVAULT_TOKEN: forge.reader, PACKVAULT_METADATA: "true" },
    },
  );
const textOf = (result, verbose = false) => describeStatus(result, verbose, (_, text) => text).join("\n");
const url = (name = "web") => forge.url(`acme/${name}`);
const key = (name = "web") => metadataKeyOf(archiveKey(url(name)));
const folder = (name = "web") => store.at(key(name)).location;

/** Changes a `status.json`, by default that of web's metadata. */
function editStatus(edit, dir = folder()) {
  const stored = JSON.parse(readFileSync(join(dir, "status.json"), "utf8"));
  edit(stored);
  writeFileSync(join(dir, "status.json"), JSON.stringify(stored));
}
const ago = (ms: number) => new Date(Date.now() - ms).toISOString();

test("a metadata archive is no repository, before and after its repository is renamed and deleted", async () => {
  forge.create("acme/api");
  await run();
  const [location, ownKey] = [folder(), key()];
  const first = await status(true, { live: true });
  expect(first).toMatchObject({ ok: true, counts: { expected: 2, current: 2, gone: 0, unlisted: 0 } });
  const sizes = first.repositories.flatMap(({ summary, metadata }) => [
    summary.bytes,
    metadata.summary.bytes,
  ]);
  expect(first.bytes).toBe(sizes.reduce((sum, bytes) => sum + bytes));
  expect((await schedule()).metrics).toMatchObject({ ExpectedRepositories: 2, StoredBytes: first.bytes });
  expect(aws.jobs.filter(({ missing }) => missing)).toEqual([]);
  expect((await timeline(undefined, { store })).events).toHaveLength(2);
  const misspelt = url().replace("web", "web@metadat");
  const missing = await history(misspelt, { store }).catch((error) => withSuggestion(error, misspelt, store));
  expect(missing).toMatchObject({ code: "not-found", message: expect.not.stringContaining("Did you mean") });

  forge.rename(web, "acme/site");
  await run();
  expect((await status()).repositories).toContainEqual(
    expect.objectContaining({
      repository: url("site"),
      metadata: expect.objectContaining({ location, state: "current" }),
    }),
  );

  forge.delete(web);
  await run();
  expect(chat.takeTitles()).toEqual(["vanished site"]);
  expect(
    await followMissing(ownKey, { isAbsent: true }, await settingsOf(config()), { store }),
  ).toBeUndefined();
  editStatus((stored) => (stored.lastMatchAt = ago(30 * dayMs)), location);
  const last = await status();
  expect(last).toMatchObject({ ok: true, counts: { gone: 1 }, incidents: [{ kind: "vanished" }] });
  expect(last.repositories[0].metadata).toMatchObject({ state: "off", expected: false, location });
});

test("metadata whose repository's archive is lost still shows, and gets one notice", async () => {
  forge.create("acme/api");
  await run();
  forge.delete(web);
  rmSync(store.at(archiveKey(url())).location, { recursive: true });
  const { ok, repositories } = await status();
  expect([ok, repositories[0]]).toMatchObject([
    false,
    {
      repository: url(),
      state: "missing",
      reason: expect.stringContaining("only its metadata"),
      metadata: { location: folder() },
    },
  ]);
  await run();
  await run();
  expect(chat.takeTitles()).toEqual(["damage web"]);
});

test("one wrong scope is one line and one notice, however the repositories come to meet it", async () => {
  for (let nth = 0; nth < 5; nth++) forge.create(`acme/r${nth}`);
  forge.refused.add("releases");
  await run();
  expect(chat.take()).toEqual([expect.stringContaining("has 6 repositories whose metadata lacks releases")]);
  forge.create("acme/late");
  await run();
  expect(chat.take()).toEqual([]);
  expect((await schedule()).metrics).toMatchObject({ CurrentRepositories: 0, StaleRepositories: 0 });
  await schedule();
  expect(aws.published.map(({ Subject }) => Subject)).toEqual(["packvault: 1 new problem"]);

  web.git.commit();
  const result = await status(true, { live: true });
  expect(result).toMatchObject({ ok: false, counts: { stale: 1, incomplete: 6 } });
  expect(failureOf(result)).toBe(
    "1 repository needs attention, and the metadata of 7 repositories needs attention",
  );
  const text = textOf(result);
  expect(text).toContain("The git data of 6 of them is current.");
  expect(text).toContain(`acknowledge --all ${owner()} --list releases`);
  // The repository whose git data is stale keeps its row.
  expect(text.match(/^\w+ +http\S+/gm)).toEqual([`stale  ${url()}`]);
  expect(textOf(result, true).match(/^\w+ +http/gm)).toHaveLength(7);
  expect(renderPage(result)).toContain("The metadata of 7 repositories");
});

test("acknowledging one list leaves other gaps open, and outlasts the next run", async () => {
  for (const { tracker } of [web, forge.create("acme/api")]) tracker.protect();
  web.tracker.addIssue({ body: `See [the log](${web.tracker.attach("log.txt", "bytes")})` });
  forge.refused.add("protections").add("attachments");
  await run();
  expect(chat.takeTitles()).toEqual(["metadata-incomplete api", "metadata-incomplete web"]);
  const lists = ["branch protections"];
  await expect(acknowledgeAllGaps(owner(), { store, lists: ["ruleset"] })).rejects.toMatchObject(
    failure("usage", 'Did you mean "rulesets"?'),
  );
  await acknowledgeAllGaps(owner(), { store, lists });
  const states = async () =>
    (await status()).repositories.map(({ state, gitState, metadata }) => [
      state,
      gitState,
      metadata.openGaps,
    ]);
  const expected = [
    ["incomplete", "current", 1],
    ["current", "current", 0],
  ];
  expect(await states()).toEqual(expected);
  await run();
  expect(await states()).toEqual(expected);
  editStatus(({ metadata }) => (metadata.gaps[0].reason = "<b>\u001b[2J"));
  expect(renderPage(await status())).toContain("&#60;b&#62;");
  expect(textOf(await status())).not.toContain("\u001b");

  expect(await acknowledgeGaps({ key: key() }, { store })).toMatchObject({ changedGaps: 1, openGaps: 0 });
  expect([(await run()).status, (await status()).ok]).toEqual(["ok", true]);
  expect(await acknowledgeGaps(url(), { store, undo: true, lists: [lists[0]] })).toMatchObject({
    openGaps: 1,
  });
  expect(
    (await run()).repositories.find(({ repository }) => repository === url()).metadata.result.openGaps,
  ).toBe(1);
  expect(await acknowledgeGaps(url(), { store })).toMatchObject({ changedGaps: 1, openGaps: 0 });

  // A gap that is new is not covered by an earlier acknowledgement.
  forge.refused.add("releases");
  await run();
  expect((await status()).metadata.counts.incomplete).toBe(2);
  expect(await acknowledgeGaps(url(), { store, undo: true })).toMatchObject({ acknowledgedGaps: 0 });
});

test("metadata that is turned on pages nobody, until no run has begun it for staleAfter", async () => {
  await run(false);
  expect(await status(false)).not.toHaveProperty("metadata");
  expect(await status()).toMatchObject({
    ok: true,
    repositories: [{ state: "current", metadata: { state: "pending" } }],
  });
  await schedule();
  expect(aws.published).toEqual([]);
  skipAhead(2 * dayMs);
  editStatus((stored) => (stored.lastMatchAt = ago(0)), store.at(archiveKey(url())).location);
  await schedule();
  expect(aws.published).toMatchObject([
    { Message: expect.stringContaining("its metadata has not been started") },
  ]);
  expect(await status()).toMatchObject({
    ok: false,
    repositories: [{ gitState: "current", metadata: { state: "missing" } }],
  });
  expect((await status(false)).ok).toBe(true);
});

test("a first pass, a wait and a temporary failure are healthy only for staleAfter, or once turned off", async () => {
  await run();
  const judged = async (edit) => {
    editStatus(edit);
    const result = await status();
    return [result.ok, result.repositories[0].metadata.state, textOf(result)];
  };
  const saying = (words) => expect.stringContaining(words);
  const lastError = { at: ago(0), code: "server", message: "HTTP 502", retryable: true };
  expect(await judged((stored) => (stored.lastError = lastError))).toEqual([
    true,
    "current",
    saying("HTTP 502"),
  ]);
  expect(await judged((stored) => (stored.lastError.retryable = false))).toEqual([
    false,
    "stale",
    saying("HTTP 502"),
  ]);
  expect(
    await judged((stored) => {
      Object.assign(stored, { lastError: undefined, lastMatchAt: undefined });
      Object.assign(stored.metadata, { fullPassAt: undefined, isUnfinished: true, resumeAt: ago(-hourMs) });
    }),
  ).toEqual([true, "pending", saying("waits for the forge's rate limit until")]);
  expect(await judged((stored) => (stored.summary.snapshotAt = ago(2 * dayMs)))).toEqual([
    false,
    "stale",
    saying("has stored nothing for"),
  ]);
  expect((await schedule()).metrics).toMatchObject({ StaleRepositories: 1 });
  expect((await status(true, { staleAfterMs: 3 * dayMs })).ok).toBe(true);
  expect(await status(false)).toMatchObject({ ok: true, metadata: { counts: { off: 1 } } });
});

test("a sync whose time limit leaves the metadata stale sends no heartbeat", async () => {
  await run();
  const late = () => run(true, { deadlineMs: Date.now() - 1 });
  await late();
  expect(chat.heartbeats).toBe(2);
  editStatus((stored) => (stored.lastMatchAt = ago(2 * dayMs)));
  expect([(await late()).status, chat.heartbeats]).toEqual(["partial", 2]);
});

test("damage counts even with metadata off, and its remedy names the metadata archive", async () => {
  await run();
  const packs = join(folder(), "objects/pack");
  const pack = join(
    packs,
    readdirSync(packs).find((name) => name.endsWith(".pack")),
  );
  writeFileSync(pack, readFileSync(pack).fill(7, 20, 30));
  await verify({ key: key() }, { store });
  const result = await status(false);
  expect(result).toMatchObject({
    ok: false,
    counts: { damaged: 0 },
    repositories: [{ gitState: "current", metadata: { state: "damaged" } }],
  });
  expect(textOf(result)).toContain(`packvault repair ${folder()} `);
  await run(false);
  expect(chat.take()).toEqual([expect.stringContaining("The metadata archive was found damaged")]);
  // The log can be read all the same.
  expect((await withMetadata(await history({ key: key() }, { store }), { store })).snapshots).toHaveLength(1);
});

test("the replica's lag includes the metadata", async () => {
  await run();
  const settings = await settingsOf(config(), { PACKVAULT_REPLICA: tempDir() });
  const { replica, repositories } = await fleetStatus(settings, { store });
  expect([replica.counts.behind, repositories[0].metadata.replica.state]).toEqual([2, "behind"]);
});

test("log finds the metadata archive, and says what each of its snapshots changed", async () => {
  await run();
  web.tracker.addIssue();
  await run();
  const logOf = async (name) => withMetadata(await history(name, { store }), { store });
  expect((await logOf(url())).metadataArchive).toBe(folder());
  expect((await logOf({ key: key() })).snapshots[0].subject).toBe("1 added, 0 changed, 0 removed");
});

test("doctor names what the token cannot read, until that is acknowledged", async () => {
  const checks = async () => {
    const result = await doctor({ config: fileOf(config()), store: store.location, env: {} });
    return result.checks.filter(({ name }) => name.startsWith("metadata"));
  };
  expect(await checks()).toMatchObject([{ status: "ok" }, { status: "ok" }]);
  expect(forge.apiLog.filter((line) => line.includes("/repos/acme/web")).length).toBeLessThanOrEqual(11);
  forge.refused.add("releases");
  await run();
  expect(await checks()).toMatchObject([
    {
      status: "failed",
      message: expect.stringMatching(/cannot read releases\n.*HTTP 403.*\n.*the scope repo/),
    },
    { status: "warning", message: expect.stringContaining(`${url()} lacks releases`) },
  ]);
  await acknowledgeGaps(url(), { store });
  expect(await checks()).toMatchObject([
    { status: "ok", message: expect.stringContaining("refused, as acknowledged: releases") },
    { status: "ok" },
  ]);
});

test("a source that cannot have metadata gets one warning, and fails nothing", async () => {
  const local = new TestRepository();
  local.commit();
  const plain = { metadata: true, sources: [local.dir] };
  await sync(await settingsOf(plain), { store, allowSpawn: true });
  const result = await fleetStatus(await settingsOf(plain), { store, live: false });
  expect(result).toMatchObject({
    ok: true,
    sources: [{ warnings: [expect.stringContaining("not archived")] }],
  });
  expect(result).not.toHaveProperty("metadata");
  const { ok, checks } = await doctor(
    { config: fileOf(plain), store: store.location, env: {} },
    { allowSpawn: true },
  );
  expect([ok, checks.find(({ name }) => name.startsWith("metadata")).status]).toEqual([true, "warning"]);
});

test("metadata whose weekly pass never ends is stale, however recently it read the changes", async () => {
  await run();
  const stateAfter = async (days: number) => {
    editStatus(({ metadata }) =>
      Object.assign(metadata, { isUnfinished: true, fullPassAt: ago(days * dayMs) }),
    );
    return (await status()).repositories[0].metadata;
  };
  expect(await stateAfter(9)).toMatchObject({ state: "current" });
  expect(await stateAfter(40)).toMatchObject({
    state: "stale",
    reason: expect.stringContaining("full pass"),
  });
});
