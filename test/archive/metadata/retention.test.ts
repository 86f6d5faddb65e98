import { copyArchive } from "../../../lib/archive/copy.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { applyRetention } from "../../../lib/fleet/upkeep/retention.ts";
import { openStore } from "../../../lib/store/open.ts";
import { tempDir } from "../../support/temp.ts";
import { dayMs, inDays } from "../support/archive-setup.ts";
import { MetadataSetup } from "../support/metadata-setup.ts";
import { counted } from "../support/watched-store.ts";

const [issue, file] = ["issues/0xx/1.json", "releases/1.files/1-app.zip"];

async function edited() {
  const setup = await MetadataSetup.start();
  await setup.write({ [issue]: "old wording", [file]: "deleted release file" });
  await setup.write({ [issue]: "new wording", [file]: null });
  const run = (options) => prune(setup.name, { store: setup.store, graceMs: 0, ...options });
  const holdsOld = (of = setup) => ["old wording", "deleted release file"].filter((text) => of.holds(text));
  return { setup, run, holdsOld };
}

test("with only the latest snapshot kept, a prune frees its history, once", async () => {
  const { setup, run, holdsOld } = await edited();
  const files = setup.files();
  const { swept: _, ...plan } = await run({ keepLast: 1, dryRun: true });
  expect(setup.files()).toEqual(files);
  expect(plan).toMatchObject({ expired: [1, 2], kept: 1, droppedLfsObjects: 1 });
  expect(await run({ keepLast: 1 })).toMatchObject({ ...plan, dryRun: false });
  expect(holdsOld()).toEqual([]);
  const git = await setup.expectWhole();
  expect([git("rev-list", "--count", "main"), git("show", `main:${issue}`)]).toEqual(["1", "new wording"]);

  expect(await run({ keepLast: 1 })).toMatchObject({ expired: [] });
  expect(await setup.kept()).toEqual([3]);
});

test("keepWithin frees a quiet archive's history, and every time within it still restores", async () => {
  const { setup, run, holdsOld } = await edited();
  const rules = { keepWithinMs: 10 * dayMs };
  expect(await run({ ...rules, now: inDays(11) })).toMatchObject({ expired: [1], kept: 2 });
  expect((await setup.restored(inDays(2)()))("show", `main:${issue}`)).toBe("new wording");
  expect(await run({ ...rules, now: inDays(12) })).toMatchObject({ expired: [], kept: 2 });
  expect(await run({ ...rules, now: inDays(22) })).toMatchObject({ expired: [2], kept: 1 });
  expect(holdsOld()).toEqual([]);
});

test("the commit after a prune leaves the expired snapshots out of its history, and the one after reads none", async () => {
  const { setup, run, holdsOld } = await edited();
  await setup.write({ [issue]: "third wording" });
  expect(await run({ keepLast: 2 })).toMatchObject({ expired: [1], kept: 2 });
  const before = await setup.restored();
  const fourth = await setup.write({ [issue]: "fourth wording" });
  const git = await setup.restored();
  expect(git("log", "--format=%ct %T %B", "main~")).toBe(before("log", "-2", "--format=%ct %T %B"));

  const { store, calls } = counted(setup.store);
  const fifth = await setup.write({ [issue]: "fifth wording" }, { store });
  const entriesRead = calls.filter(
    ({ method, key, bytes }) => method === "read" && /^log/.test(key) && bytes,
  );
  expect(entriesRead).toEqual([]);
  expect((await setup.restored())("rev-parse", "main~")).toBe(git("rev-parse", "main"));

  await run({ keepLast: 2 });
  expect(await setup.kept()).toEqual([fourth, fifth]);
  expect(holdsOld()).toEqual([]);
  await setup.expectWhole();
});

test("a copy's own rules rewrite nothing, and free what the original has dropped from its history", async () => {
  const { setup, run, holdsOld } = await edited();
  const copy = setup.in(await openStore(tempDir()));
  const bringUpToDate = () => copyArchive(setup.name.key, { store: setup.store, to: copy.store });
  const retain = (copiedUpTo) =>
    applyRetention(setup.name.key, { keepLast: 1 }, { store: setup.store, graceMs: 0, copiedUpTo });
  expect(await retain(0)).toMatchObject({ expired: [], kept: 2 });
  await bringUpToDate();
  expect(await run({ store: copy.store, keepLast: 1 })).toMatchObject({ expired: [1], droppedObjects: 0 });

  expect(await retain(1)).toMatchObject({ expired: [1], kept: 2 });
  expect(await retain(2)).toMatchObject({ expired: [2], kept: 1 });
  expect(holdsOld()).toEqual([]);
  await bringUpToDate();
  expect(await run({ store: copy.store, keepLast: 1 })).toMatchObject({ expired: [2] });
  expect(holdsOld(copy)).toEqual([]);
  await copy.expectWhole();
});

test.each([
  ["at once", [12]],
  ["a few at a time", [4, 4, 4]],
])("automatic retention holds for 30 days the snapshot before files were removed %s", async (_, steps) => {
  const setup = await MetadataSetup.start();
  const paths = Array.from({ length: 13 }, (_, nth) => `issues/0xx/${nth}.json`);
  const each = (some: string[], text) => Object.fromEntries(some.map((path) => [path, text]));
  await setup.write(each(paths, "a deleted issue"));
  const held = await setup.write({ "labels/1.json": "label" });
  for (const count of steps) await setup.write(each(paths.splice(0, count), null));
  const latest = await setup.write(each(paths, "a flood"));
  const copy = setup.in(await openStore(tempDir()));
  await copyArchive(setup.name.key, { store: setup.store, to: copy.store });
  const retain = ({ store }, days) =>
    applyRetention(setup.name.key, { keepLast: 1 }, { store, graceMs: 0, now: inDays(days) });

  for (const of of [setup, copy]) {
    await retain(of, 29);
    expect(await of.kept()).toEqual([held, latest]);
  }
  await retain(setup, 31);
  expect(setup.holds("a deleted issue")).toBe(false);
});
