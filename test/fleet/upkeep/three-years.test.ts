/** Three years of a small fleet, in which only `sync` and `maintain` run by themselves. A model says what must restore. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { purge } from "../../../lib/archive/purge.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { resolveTarget } from "../../../lib/fleet/credentials/target.ts";
import { maintain } from "../../../lib/fleet/jobs/maintain.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, git, refsOf } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";
import { FakeForge } from "../support/fake-forge.ts";
import { Receiver } from "../support/receiver.ts";
import { settingsOf } from "../support/settings.ts";

const [hourMs, dayMs] = [3600_000, 24 * 3600_000];
// Far ahead, since the store's files keep their real times and must not look newer than the clock.
const startMs = Date.UTC(2090, 0, 1);

const rules = { withinDays: 3, last: 2, daily: 3, weekly: 3, monthly: 6, yearly: 3 };
const replicaRules = { withinDays: 0, last: 1, daily: 0, weekly: 0, monthly: 18, yearly: 10 };

const isoOf = (ms) => new Date(ms).toISOString();
const periods = {
  daily: (ms) => isoOf(ms).slice(0, 10),
  weekly: (ms) => isoOf(ms - ((new Date(ms).getUTCDay() + 6) % 7) * dayMs).slice(0, 10),
  monthly: (ms) => isoOf(ms).slice(0, 7),
  yearly: (ms) => isoOf(ms).slice(0, 4),
};

/** The model: which of these snapshots, oldest first, stay. */
function keptOf(snapshots, { withinDays, last, ...counts }) {
  const kept = new Set(snapshots.slice(-last));
  snapshots.forEach((snapshot, nth) => {
    const isRecent = snapshots[nth + 1]?.ms > Date.now() - withinDays * dayMs;
    if (isRecent || snapshot.heldUntilMs > Date.now()) kept.add(snapshot);
  });
  for (const [name, count] of Object.entries(counts).filter(([, count]) => count > 0)) {
    const lastOfEach = [...new Map(snapshots.map((each) => [periods[name](each.ms), each])).values()];
    for (const each of lastOfEach.slice(-count)) kept.add(each);
    if (lastOfEach.length < count) kept.add(snapshots[0]);
  }
  return snapshots.filter((each) => kept.has(each));
}

let forge, chat;
beforeEach(async () => {
  [forge, chat] = await Promise.all([FakeForge.start(), Receiver.start()]);
  const timers = ["setTimeout", "setInterval", "setImmediate"].flatMap((name) => [
    name,
    name.replace("set", "clear"),
  ]);
  jest.useFakeTimers({
    now: startMs,
    doNotFake: [...timers, "nextTick", "queueMicrotask", "hrtime", "performance"],
  });
});
afterEach(() => (jest.useRealTimers(), Promise.all([forge.close(), chat.close()])));

test("after three years, exactly the snapshots that the rules keep restore, from the store and from its copy", async () => {
  const random = new Random(16);
  const [store, replica] = await Promise.all([openStore(tempDir()), openStore(tempDir())]);
  const settings = await settingsOf(
    {
      sources: [{ url: `${forge.origin}/acme`, token: "the-token" }],
      defaults: { keepWithin: "3d", keepLast: 2, keepDaily: 3, keepWeekly: 3, keepMonthly: 6, keepYearly: 3 },
      ...{ replica: replica.location, replicaKeepMonthly: 18, replicaKeepYearly: 10, verifyEvery: "60d" },
    },
    chat.env,
  );
  const [api, old] = ["api", "old"].map((name) => ({
    source: forge.create(`acme/${name}`),
    all: [],
    kept: [],
    copied: [],
  }));
  const urlOf = ({ source }) => source.url;
  const notices = [];
  let isDamaged = false;

  /** Moves the clock on, lets `change` push, and syncs. An attack holds the snapshot before it. */
  async function push(afterMs, change, isAttack = false) {
    jest.setSystemTime(Date.now() + afterMs);
    change();
    const { repositories, status, alerts } = await sync(settings, { store, retryDelayMs: 1 });
    expect([status, alerts.length]).toEqual(["ok", Number(isAttack)]);
    if (isAttack) api.all.at(-1).heldUntilMs = Date.now() + 30 * dayMs + hourMs;
    for (const each of [api, old]) {
      const { status, result } =
        repositories.find(({ repository }) => repository.startsWith(urlOf(each).replace(/\.git$/, ""))) ?? {};
      if (status !== "archived") continue;
      each.all.push({ number: result.snapshot, ms: Date.now(), shown: refsOf(each.source.dir) });
      for (const list of [each.kept, each.copied]) list.push(each.all.at(-1));
    }
  }

  async function upkeep() {
    expect((await maintain(settings, { store })).status).toBe(isDamaged ? "failed" : "ok");
    notices.push(...chat.takeTitles());
    for (const each of isDamaged ? [old] : [api, old]) {
      each.kept = keptOf(each.kept, rules);
      each.copied = keptOf(each.copied, replicaRules);
    }
  }

  async function live(days) {
    for (const endMs = Date.now() + days * dayMs; Date.now() < endMs;) {
      const ref = random.pick(["refs/heads/main", "refs/heads/main", "refs/heads/topic", "refs/pull/1/head"]);
      await push(random.pick([2 * hourMs, dayMs, 9 * dayMs, 25 * dayMs, 50 * dayMs]), () => {
        // Any other ref is forced each time.
        api.source.commit({ ref, parents: [api.source.git("rev-parse", "main")] });
        if (forge.hosted.length > 1 && random.chance(0.4)) old.source.commit();
      });
      await upkeep();
    }
  }

  async function expectExactly(each, from, kept) {
    const { snapshots } = await history(urlOf(each), { store: from });
    const unexpired = snapshots.filter(({ expired }) => !expired).map(({ snapshot }) => snapshot);
    expect(unexpired.reverse()).toEqual(kept.map(({ number }) => number));
    for (const snapshot of each.all) {
      const dir = join(tempDir(), "restored.git");
      const restoring = restore(urlOf(each), dir, { store: from, at: snapshot.number });
      if (!kept.includes(snapshot)) await expect(restoring).rejects.toThrow("has expired");
      else expect(await restoring.then(() => (fsck(dir), refsOf(dir)))).toEqual(snapshot.shown);
    }
  }

  const objectsIn = (from) =>
    git(join(from.location, archiveKey(urlOf(api))), [
      "cat-file",
      "--batch-all-objects",
      "--batch-check=%(objectname)",
    ]).split("\n");

  await push(0, () => undefined);
  await live(300);

  // An attacker rewrites the default branch, and floods it with pushes for longer than any short rule lasts.
  const good = api.all.at(-1);
  const rewrite = () => api.source.commit({ parents: [] });
  await push(hourMs, rewrite, true);
  for (let nth = 0; nth < 4; nth++) await push(7 * dayMs, () => api.source.commit()).then(upkeep);
  expect(api.kept).toContain(good);
  await expectExactly(api, store, api.kept);
  await live(60);

  // The other repository is deleted.
  forge.hosted.pop();
  await live(140);

  // A secret stays in the history for months, is rewritten out of every ref, and is purged from both stores.
  const clean = api.source.git("rev-parse", "main");
  await push(hourMs, () => api.source.commit({ files: { ".env": "password=hunter2\n" } }));
  const [secret, firstLeak] = [api.source.git("rev-parse", "main:.env"), api.all.length - 1];
  await live(70);
  const leaks = api.all.slice(firstLeak);
  const removeSecret = () =>
    ["heads/main", "heads/topic", "pull/1/head"].map((ref) =>
      api.source.commit({ ref: `refs/${ref}`, parents: [clean] }),
    );
  await push(hourMs, removeSecret, true);
  await upkeep();
  for (const [from, list] of [
    [store, "kept"],
    [replica, "copied"],
  ]) {
    const { expired } = await purge(urlOf(api), secret, { store: from });
    expect(expired).toEqual(api[list].filter((each) => leaks.includes(each)).map(({ number }) => number));
    api[list] = api[list].filter((each) => !leaks.includes(each));
  }
  await live(200);

  // A bit flips. Nothing expires and nothing is copied until the repair.
  const dir = join(store.location, archiveKey(urlOf(api)));
  const [largest] = JSON.parse(readFileSync(join(dir, "manifest.json"), "utf8")).packs.sort(
    (a, b) => b.objects - a.objects,
  );
  const path = join(dir, `objects/pack/${largest.name}.pack`);
  writeFileSync(
    path,
    readFileSync(path).map((byte, at) => (at === 100 ? byte ^ 1 : byte)),
  );
  isDamaged = true;
  for (const days of [61, 2]) await push(days * dayMs, () => undefined).then(upkeep);
  const repaired = await repair(urlOf(api), { ...resolveTarget(settings, urlOf(api)).options, store });
  expect(repaired).toMatchObject({ status: "repaired", lostSnapshots: [] });
  isDamaged = false;
  await live((startMs + 3 * 365 * dayMs - Date.now()) / dayMs);
  for (const days of [40, 2]) await push(days * dayMs, () => undefined).then(upkeep);

  expect(notices).toEqual(["rewrite api", "vanished old", "rewrite api", "damage api"]);
  expect(api.all.length).toBeGreaterThan(3 * api.kept.length);
  expect(api.copied.filter((each) => !api.kept.includes(each)).length).toBeGreaterThan(3);
  for (const [from, list] of [
    [store, "kept"],
    [replica, "copied"],
  ]) {
    for (const each of [api, old]) await expectExactly(each, from, each[list]);
    // Stock git finds in the store just the objects that the kept snapshots reach.
    const tips = api[list].flatMap(({ shown }) => shown.refs.map((line) => line.split(" ")[0]));
    const needed = api.source.git("rev-list", "--objects", "--no-object-names", ...tips).split("\n");
    expect(objectsIn(from)).toEqual(needed.sort());
    expect(needed).not.toContain(secret);
  }
}, 480_000);
