import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { appendEntry } from "../../../lib/archive/log/log.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { loadState } from "../../../lib/archive/log/manifest.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { Budget } from "../../../lib/archive/open/budget.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { refsOf } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { ArchiveSetup, inDays } from "../support/archive-setup.ts";
import { counted, watched } from "../support/watched-store.ts";

const packBytes = 330_000;

/** Six large packs, each with a branch that is then deleted. */
async function largeArchive() {
  const setup = await ArchiveSetup.start();
  const random = new Random(1);
  const files = (prefix, count) =>
    Object.fromEntries(Array.from({ length: count }, (_, nth) => [prefix + nth, random.bytes(20_000)]));
  const dropped = [];
  for (let nth = 0; nth < 6; nth++) {
    const id = setup.source.commit({ files: files(`kept-${nth}-`, 15) });
    dropped.push(setup.source.commit({ ref: "refs/heads/topic", parents: [id], files: files("topic", 1) }));
    await setup.archive();
  }
  setup.source.git("branch", "-D", "topic");
  await setup.archive();
  return { setup, dropped };
}

/** Options that limit the scratch disk to little more than one pack, and note the most that was on it at any request. */
function withSmallDisk(setup) {
  const disk = { peak: 0, limit: 1.3 * packBytes };
  const sizeOf = (path) => statSync(join(setup.scratchDir, path), { throwIfNoEntry: false });
  const store = watched(setup.store, (_, perform) => {
    const files = readdirSync(setup.scratchDir, { recursive: true }).map(sizeOf);
    disk.peak = Math.max(
      disk.peak,
      files.reduce((sum, file) => sum + (file?.isFile() ? file.size : 0), 0),
    );
    return perform();
  });
  return { disk, options: { ...setup.options, store, maxScratchBytes: disk.limit } };
}

/** A store in which another run gets in first whenever the operation has read or written a large file since its last try. */
function besidePushes(setup, push) {
  let [isSlow, pushes] = [false, 0];
  const store = watched(setup.store, async ({ method, key }, perform) => {
    if (method === "create" && key.startsWith("log/") && isSlow) await push(pushes++);
    if (method === "create") isSlow = false;
    const done = await perform();
    if (
      /stream|upload/.test(method) &&
      (await setup.store.at(archiveKey(setup.url)).stat(key))?.bytes > 10_000
    )
      isSlow = true;
    return done;
  });
  return { store, count: () => pushes };
}

/** Options whose deadline comes once `isLate` says so of a request. */
function withDeadline(setup, isLate) {
  const require = jest.spyOn(Budget.prototype, "require");
  const store = watched(setup.store, async (call, perform) => {
    const result = await perform();
    if (isLate(call)) expect(() => require.mock.contexts.at(-1).require(Infinity)).toThrow(PackvaultError);
    return result;
  });
  return { ...setup.options, store, deadlineMs: Date.now() + 3600_000 };
}
afterEach(() => jest.restoreAllMocks());

async function expectSound(setup) {
  expect(await verify(setup.url, setup.options)).toMatchObject({ status: "ok", brokenSnapshots: [] });
  await setup.expectRestores();
  expect(setup.cloneOfCopy()).toEqual(refsOf(setup.source.dir));
}

test("prune needs room for little more than one pack", async () => {
  const { setup, dropped } = await largeArchive();
  const { disk, options } = withSmallDisk(setup);
  expect(await prune(setup.url, { ...options, keepLast: 1, graceMs: 0 })).toMatchObject({
    droppedObjects: 18,
    retiredPacks: 6,
  });
  expect(disk.peak).toBeGreaterThan(packBytes * 0.9);
  expect(disk.peak).toBeLessThan(disk.limit);
  expect(dropped.filter((id) => setup.holds(id))).toEqual([]);
  await expectSound(setup);
});

test("so do verify and repair, with one pack lost and another damaged", async () => {
  const { setup } = await largeArchive();
  setup.takeAway(setup.packs[1]);
  setup.corrupt(setup.packs[4], 100_000);
  const { disk, options } = withSmallDisk(setup);
  expect((await verify(setup.url, options)).brokenSnapshots).toEqual([2, 3, 4, 5, 6, 7]);
  expect(await repair(setup.url, options)).toMatchObject({ status: "repaired", lostSnapshots: [] });
  expect(disk.peak).toBeLessThan(disk.limit);
  expect(setup.keys(/unfinished/)).toEqual([]);
  await expectSound(setup);
});

test("a repair whose fetch does not fit fails, and marks no snapshot as lost", async () => {
  const { setup } = await largeArchive();
  setup.takeAway(setup.packs[1], setup.packs[2]);
  await expect(repair(setup.url, withSmallDisk(setup).options)).rejects.toMatchObject({ code: "too-large" });
  expect(setup.json("manifest.json").lost.snapshots).toEqual([]);
  expect((await repair(setup.url, setup.options)).status).toBe("repaired");
});

test("prune finishes beside pushes that merge packs and bring a dropped commit back", async () => {
  const { setup, dropped } = await largeArchive();
  const taken = [];
  const { store, count } = besidePushes(setup, async (nth) => {
    if (nth < 2) setup.source.git("branch", `back-${nth}`, dropped[nth]);
    taken.push(...(await setup.advanceBy(nth === 0 ? 9 : 1)));
  });
  expect((await prune(setup.url, { ...setup.options, store, keepLast: 1 })).expired).toEqual([
    1, 2, 3, 4, 5, 6,
  ]);
  expect(count()).toBeGreaterThan(2);
  const swept = await sweep(setup.url, { ...setup.options, store, graceMs: 0 });
  expect(swept).toMatchObject({ waiting: [], unaccounted: [] });
  expect(dropped.filter((id) => setup.holds(id))).toEqual(dropped.slice(0, 2));
  await setup.expectRestores(taken[0].shown, taken[0].at);
  await expectSound(setup);
});

test("a sweep that takes a prune's new packs for orphans makes it store them again", async () => {
  const { setup } = await largeArchive();
  let swept;
  const { store } = besidePushes(
    setup,
    async () => (swept ??= await sweep(setup.url, { ...setup.options, now: inDays(9) })),
  );
  await prune(setup.url, { ...setup.options, store, keepLast: 1, graceMs: 0 });
  expect(swept.deleted).toHaveLength(18);
  await expectSound(setup);
});

test("repair finishes beside pushes, and recovers an orphan too", async () => {
  const { setup } = await largeArchive();
  const orphan = setup.source.commit({
    ref: "refs/heads/orphan",
    files: { big: new Random(2).bytes(20_000) },
  });
  const failing = watched(setup.store, ({ method }, perform) =>
    method === "create" ? Promise.reject(new Error("down")) : perform(),
  );
  await expect(setup.archive({ store: failing })).rejects.toThrow("down");
  setup.source.git("branch", "-D", "orphan");
  setup.corrupt(setup.packs[2], 100_000);
  const { store, count } = besidePushes(setup, () => setup.advance());
  const { status, actions } = await repair(setup.url, { ...setup.options, store });
  expect([status, count()]).toEqual(["repaired", 2]);
  const at = Number(/snapshot (\d+) has them/.exec(actions.join())[1]);
  expect((await setup.restore({ at })).shown.refs).toContain(`${orphan} refs/lost-found/${orphan}`);
  await expectSound(setup);
});

test("a prune that has time for only four packs carries on where it stopped", async () => {
  const { setup, dropped } = await largeArchive();
  let runs = 0;
  for (let result = { partial: true }; result.partial; runs++) {
    expect(runs).toBeLessThan(30);
    let files = 0;
    const isLate = ({ method }) => method === "stream" && ++files === 5;
    result = await prune(setup.url, {
      ...withDeadline(setup, isLate),
      keepLast: 1,
      graceMs: 0,
      maxScratchBytes: 2 * packBytes,
    });
    await setup.expectRestores();
  }
  expect(runs).toBeGreaterThan(2);
  expect(dropped.filter((id) => setup.holds(id))).toEqual([]);
  expect(setup.keys(/unfinished/)).toEqual([]);
  await expectSound(setup);
});

test("a prune without time for one pack says so", async () => {
  const { setup } = await largeArchive();
  const options = withDeadline(setup, ({ method }) => method === "stream");
  await expect(prune(setup.url, { ...options, keepLast: 1 })).rejects.toMatchObject({ code: "no-progress" });
});

describe("in a long log", () => {
  const entries = 700;

  /** Commits snapshots that move a branch between two archived commits. */
  async function longLog() {
    const setup = await ArchiveSetup.start();
    const ids = (await setup.advanceBy(2)).map(({ id }) => id);
    const store = setup.store.at(archiveKey(setup.url));
    let { state } = await loadState(store);
    while (state.entry < entries) {
      const refs = {
        "refs/heads/topic": {
          old: state.refs.get("refs/heads/topic")?.id ?? null,
          new: ids[state.entry % 2],
        },
      };
      const time = inDays(state.entry < 600 ? 0 : 2)();
      state = await appendEntry(
        store,
        state,
        { kind: "snapshot", refs },
        { time, repository: state.repository, objectFormat: "sha1" },
      );
    }
    await setup.archive({ now: inDays(2) });
    return setup;
  }

  async function verifyInParts(setup) {
    for (let runs = 1; runs < 30; runs++) {
      let reads = 0;
      const result = await verify(
        setup.url,
        withDeadline(setup, ({ key }) => key.startsWith("log/") && ++reads === 250),
      );
      if (result.status !== "partial") return { ...result, runs };
    }
  }

  test("verification resumes, and still finds a damaged entry", async () => {
    const setup = await longLog();
    const { status, runs } = await verifyInParts(setup);
    expect([status, runs > 4]).toEqual(["ok", true]);
    writeFileSync(join(setup.dir, "log/0000000500.json"), "{}");
    expect((await verifyInParts(setup)).problems).toMatchObject([{ key: "log/0000000500.json" }]);
  });

  test("a prune does not read the entries of expired snapshots again", async () => {
    const setup = await longLog();
    const rules = { keepDaily: 3, now: inDays(9) };
    expect((await prune(setup.url, { ...setup.options, ...rules })).kept).toBe(3);
    const { store, calls } = counted(setup.store);
    expect((await prune(setup.url, { ...setup.options, ...rules, store })).kept).toBe(3);
    expect(new Set(calls.map(({ key }) => key)).size).toBeLessThan(entries / 3);
    expect((await setup.restore({ at: 600 })).shown.refs).toHaveLength(2);
  });
});

test("under Object Lock, a sweep commits nothing and reads no pack, and a dry run lists no file as deletable", async () => {
  const setup = await ArchiveSetup.start();
  await setup.advanceBy(2);
  await compact(setup.url, setup.options);
  const { store: watchedStore, calls } = counted(setup.store);
  const locked = (store) => ({
    ...store,
    at: (prefix) => locked(store.at(prefix)),
    isLocked: async () => true,
  });
  const keys = setup.keys();
  for (const dryRun of [true, false]) {
    const { swept } = await prune(setup.url, {
      ...setup.options,
      store: locked(watchedStore),
      now: inDays(2),
      dryRun,
    });
    expect(swept).toMatchObject({ deleted: [], locked: { length: 6 } });
  }
  expect(setup.keys()).toEqual(keys);
  expect(calls.filter(({ method }) => /stream|create|delete/.test(method))).toEqual([]);
});
