import { copyArchive } from "../../../lib/archive/copy.ts";
import { history } from "../../../lib/archive/history.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { purge } from "../../../lib/archive/purge.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { openStore } from "../../../lib/store/open.ts";
import { tempDir } from "../../support/temp.ts";
import { inDays } from "../support/archive-setup.ts";
import { blobId, MetadataSetup, sha256Of } from "../support/metadata-setup.ts";
import { watched } from "../support/watched-store.ts";

const [comment, secret] = ["issues/0xx/1.comment-7.json", "password=hunter2"];
const on = (day: number) => ({ now: () => new Date(Date.UTC(2026, 0, day)) });

/** Snapshots 2 and 3 have the secret among their files, and only 3 has issue 2. */
async function leaked(path = comment) {
  const setup = await MetadataSetup.start();
  await setup.write({ "issues/0xx/1.json": "first" }, on(1));
  await setup.write({ [path]: secret }, on(2));
  await setup.write({ "issues/0xx/2.json": "deleted later" }, on(3));
  const edit = () => setup.write({ [path]: "edited", "issues/0xx/2.json": null }, on(4));
  const run = (options = {}, id = blobId(secret)) =>
    purge(setup.name, id, { store: setup.store, graceMs: 0, ...options });
  return { setup, edit, run };
}

test("a purge names the file while the forge has it, and then rewrites the history without that file alone", async () => {
  const { setup, edit, run } = await leaked();
  let files = setup.files();
  expect(await run()).toMatchObject({ status: "refused", paths: [comment] });
  expect(setup.files()).toEqual(files);

  await edit();
  const before = await setup.restored();
  files = setup.files();
  const { swept: _, ...plan } = await run({ dryRun: true });
  expect(setup.files()).toEqual(files);
  expect(plan).toMatchObject({ status: "purged", expired: [2, 3, 4], rewrittenAs: 5 });
  expect(await run()).toMatchObject({ ...plan, dryRun: false });

  expect(setup.holds(secret)).toBe(false);
  expect(await setup.kept()).toEqual([1, 5]);
  const git = await setup.expectWhole();
  expect(git("log", "--format=%ct %s")).toBe(before("log", "--format=%ct %s"));
  expect(git("log", "--format=%(trailers:key=Snapshot,valueonly,separator=)")).toBe("5\n5\n5\n1");
  expect(git("rev-parse", "main^{tree}", "main~3")).toBe(before("rev-parse", "main^{tree}", "main~3"));
  expect(git("show", "main~:issues/0xx/2.json")).toBe("deleted later");
  const { snapshots } = await history(setup.name, { store: setup.store });
  expect(snapshots[0].changes).toMatchObject([{ kind: "updated" }]);

  // The rewritten commits outlive the snapshots that they were made for.
  await setup.write({ "issues/0xx/3.json": "third" });
  expect((await setup.restored())("rev-list", "--count", "main")).toBe("5");
});

test("an LFS object goes with its pointers", async () => {
  const path = "releases/1.files/1-app.zip";
  const { setup, edit, run } = await leaked(path);
  expect(await run({}, sha256Of(secret))).toMatchObject({ status: "refused", paths: [path] });
  await edit();
  expect(await run({ dryRun: true }, sha256Of(secret))).toMatchObject({ droppedLfsObjects: 1 });
  expect(await run({}, sha256Of(secret))).toMatchObject({ status: "purged", droppedLfsObjects: 1 });
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.expectWhole())("log", "--format=%h", "--", path).split("\n")).toHaveLength(1);
});

test("a commit is left out of the history, and the latest keeps its files", async () => {
  const { setup, run } = await leaked();
  const before = await setup.restored();
  for (const id of before("rev-parse", "main", "main~2").split("\n"))
    expect(await run({}, id)).toMatchObject({ status: "purged" });
  const git = await setup.expectWhole();
  expect(git("log", "--format=%T")).toBe(before("log", "-2", "--format=%T"));
});

test("a second purge finishes one that was killed after the rewrite, though a run has committed meanwhile", async () => {
  const { setup, edit, run } = await leaked();
  await edit();
  let entries = 0;
  const store = watched(setup.store, ({ method, key }, perform) => {
    if (entries > 0) throw new PackvaultError("store", "killed");
    if (method === "create" && key.startsWith("log/")) entries++;
    return perform();
  });
  await expect(run({ store })).rejects.toMatchObject({ code: "store" });
  await setup.write({ "issues/0xx/3.json": "third" });
  expect(await run()).toMatchObject({ status: "purged", expired: [2, 3, 4] });
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.expectWhole())("rev-list", "--count", "main")).toBe("5");
});

test("a run that began before the purge builds on the rewritten history, without reading again", async () => {
  const { setup, edit, run } = await leaked();
  await edit();
  let attempts = 0;
  await setup.write({ "issues/0xx/3.json": "third" }, {}, () => (attempts++, run()));
  expect(attempts).toBe(1);
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.expectWhole())("show", "main:issues/0xx/3.json")).toBe("third");
});

test("a purge that loses the race to a run keeps that run's changes", async () => {
  const { setup, edit, run } = await leaked();
  await edit();
  let raced;
  const store = watched(setup.store, async ({ method }, perform) => {
    if (method === "upload") await (raced ??= setup.write({ "issues/0xx/3.json": "third" }));
    return perform();
  });
  expect(await run({ store })).toMatchObject({ status: "purged", expired: [2, 3, 4, 5] });
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.expectWhole())("show", "main:issues/0xx/3.json")).toBe("third");
});

test("a copy rewrites nothing, and is purged once it has the original's rewrite", async () => {
  const { setup, edit, run } = await leaked();
  const copy = setup.in(await openStore(tempDir()));
  const bringUpToDate = () => copyArchive(setup.name.key, { store: setup.store, to: copy.store });
  await edit();
  await bringUpToDate();
  expect(await run({ store: copy.store })).toMatchObject({ status: "refused", isCopy: true });

  await run();
  await bringUpToDate();
  expect(await run({ store: copy.store })).toMatchObject({ status: "purged", expired: [2, 3, 4] });
  expect(copy.holds(secret)).toBe(false);
  await setup.write({ "issues/0xx/3.json": "third" });
  expect(await bringUpToDate()).toMatchObject({ snapshots: 1 });
  expect((await copy.expectWhole())("rev-parse", "main")).toBe((await setup.restored())("rev-parse", "main"));
});

test("a run that lost a race leaves no pack that keeps a purged text", async () => {
  const setup = await MetadataSetup.start();
  const { name, store } = setup;
  await setup.write({ "issues/0xx/1.json": "first" });
  await setup.write({ "issues/0xx/1.json": "second" });
  await setup.write({ [comment]: secret }, {}, () => prune(name, { store, keepLast: 1 }));
  await setup.write({ [comment]: "edited" });
  await purge(name, blobId(secret), { store });
  expect(await sweep(name, { store, now: inDays(2) })).toMatchObject({ unaccounted: [], waiting: [] });
  expect(setup.holds(secret)).toBe(false);
});

test("the rewritten history stays as long as the rules would have kept the snapshots that it replaces", async () => {
  const { setup, edit, run } = await leaked();
  await edit();
  await run(on(40));
  await setup.write({ "issues/0xx/3.json": "third" }, on(41));
  const copy = setup.in(await openStore(tempDir()));
  await copyArchive(setup.name.key, { store: setup.store, to: copy.store });
  for (const { store, name } of [setup, copy]) await prune(name, { store, keepMonthly: 2, ...on(42) });
  expect(await copy.kept()).toContain(5);
  await setup.write({ "issues/0xx/4.json": "fourth" }, on(43));
  expect((await setup.restored())("log", "-p", "--", "issues/0xx/2.json")).toContain("deleted later");

  await prune(setup.name, { store: setup.store, keepMonthly: 2, ...on(44) });
  for (const day of [70, 100]) await setup.write({ "issues/0xx/4.json": `day ${day}` }, on(day));
  expect((await prune(setup.name, { store: setup.store, keepMonthly: 2, ...on(101) })).expired).toContain(5);
});

test("a purge of what only older snapshots reach keeps their commits in the history", async () => {
  const setup = await MetadataSetup.start();
  const { name, store } = setup;
  await setup.write({ [comment]: secret });
  await setup.write({ [comment]: "edited", "issues/0xx/2.json": "deleted later" });
  await setup.write({ "issues/0xx/2.json": null });
  await prune(name, { store, keepLast: 2 });
  await setup.write({ "issues/0xx/3.json": "third" });
  expect(await purge(name, blobId(secret), { store, graceMs: 0 })).toMatchObject({ expired: [2, 3] });
  await setup.write({ "issues/0xx/4.json": "fourth" });
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.restored())("log", "-p", "--", "issues/0xx/2.json")).toContain("deleted later");
});

test("a killed run's pack with a file of its own is kept, and a purge does not say that it will go", async () => {
  const setup = await MetadataSetup.start();
  const { name, store } = setup;
  await setup.write({ "issues/0xx/1.json": "first" });
  const dying = watched(store, ({ method, key }, perform) => {
    if (method === "create" && key.startsWith("log/")) throw new PackvaultError("store", "killed");
    return perform();
  });
  await expect(setup.write({ [comment]: secret }, { store: dying })).rejects.toMatchObject({ code: "store" });
  await setup.write({ [comment]: "edited" });
  expect(await purge(name, blobId(secret), { store })).toMatchObject({ copies: [{ state: "unaccounted" }] });
  expect(await sweep(name, { store, now: inDays(2) })).toMatchObject({ deleted: [] });

  await repair(name, { store });
  await purge(name, blobId(secret), { store, graceMs: 0 });
  expect(setup.holds(secret)).toBe(false);
  expect((await setup.expectWhole())("show", `main:${comment}`)).toBe("edited");
});
