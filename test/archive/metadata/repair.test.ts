import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { forget } from "../../../lib/archive/forget.ts";
import { entryKey, lfsKey } from "../../../lib/archive/log/keys.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { restoreAll } from "../../../lib/archive/restore/restore-all.ts";
import { archivedOn } from "../../fleet/support/issues/archived.ts";
import { git } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { blobId, MetadataSetup, sha256Of } from "../support/metadata-setup.ts";

/** Flips a bit inside one object of a stored pack. */
function corrupt(setup: MetadataSetup, id: string) {
  for (const key of setup.keys(/\.idx$/)) {
    const listing = git(setup.dir, ["show-index"], { input: readFileSync(join(setup.dir, key)) });
    const [, offset] = new RegExp(`^(\\d+) ${id}`, "m").exec(listing) ?? [];
    if (!offset) continue;
    const path = join(setup.dir, key.replace(/idx$/, "pack"));
    const bytes = readFileSync(path);
    bytes[Number(offset) + 8] ^= 1;
    writeFileSync(path, bytes);
  }
}

const remove = (setup: MetadataSetup, ...keys: string[]) =>
  keys.forEach((key) => rmSync(join(setup.dir, key)));
const packOf = (setup: MetadataSetup, entry: number) =>
  `objects/pack/${JSON.parse(setup.files()[entryKey(entry)]).packs.added[0].name}.pack`;

/** Three snapshots of a repository on a stand-in. The last no longer has issue 2. */
async function archived() {
  const on = await archivedOn("github");
  const { tracker, forge } = on;
  const [first, second] = [tracker.addIssue({ title: "First" }), tracker.addIssue({ title: "Deleted" })];
  tracker.addComment(first, { body: "An early comment" });
  tracker.addRelease({ files: { "app.zip": "the release file" } });
  await on.archive();
  tracker.addComment(first, { body: "A later comment" });
  await on.archive();
  tracker.remove(second);
  await on.archive({ isFull: true });
  const setup = new MetadataSetup(on.options.store, on.url);
  const tree = (await setup.restored())("rev-parse", "main^{tree}");
  forge.server.clearLog();
  return { on, setup, tree, run: () => repair(setup.name, on.options) };
}

test("one damaged object in the history costs no other file or commit", async () => {
  const setup = await MetadataSetup.start();
  await setup.write({ "forge.json": '{"complete": true}', "1.json": "the old wording", "2.json": "deleted" });
  await setup.write({ "1.json": "the new wording", "2.json": null });
  corrupt(setup, blobId("the old wording"));
  expect(await repair(setup.name, { store: setup.store })).toMatchObject({
    status: "damaged",
    lostSnapshots: [1, 2],
    actions: expect.arrayContaining([expect.stringContaining("Its files are those of the latest snapshot")]),
  });
  const inClone = await setup.expectWhole();
  expect(["main:1.json", "main:forge.json", "main~2:2.json"].map((name) => inClone("show", name))).toEqual([
    "the new wording",
    '{"complete": true}',
    "deleted",
  ]);
  expect(await repair(setup.name, { store: setup.store })).toMatchObject({ actions: [] });

  const [salvaged] = await setup.kept();
  await setup.write({ "3.json": "third" });
  await prune(setup.name, { store: setup.store, keepYearly: 1 });
  expect(await setup.kept()).toContain(salvaged);
});

test.each([
  ["a lost pack", (setup) => remove(setup, packOf(setup, 2))],
  [
    "the last pack and its log entry",
    (setup) => remove(setup, packOf(setup, 3), entryKey(3), "manifest.json"),
  ],
])("after %s, repair saves the rest, and the next run reads the forge again", async (_, damage) => {
  const { on, setup, tree, run } = await archived();
  damage(setup);
  expect(await run()).toMatchObject({ status: "damaged", problems: [] });
  expect(on.forge.server.requests).toEqual([]);
  expect((await on.stored()).json("forge.json")).toMatchObject({ complete: false });
  const root = tempDir();
  const restoredGaps = async () => (await restoreAll(undefined, root, on.options)).metadata.restored[0].gaps;
  expect(await restoredGaps()).toEqual([{ kind: "metadata-incomplete" }]);
  // The second run finds it on the disk.
  expect(await restoredGaps()).toEqual([{ kind: "metadata-incomplete" }]);

  expect(await on.archive()).toMatchObject({ status: "archived" });
  const inClone = await setup.expectWhole();
  expect(inClone("rev-parse", "main^{tree}")).toBe(tree);
  expect(inClone("log", "-p", "--", "issues/0xx/2.json")).toContain("Deleted");
});

test("after every pack is lost, the next run starts the history again", async () => {
  const { on, setup, tree, run } = await archived();
  remove(setup, ...setup.keys(/\.pack$/));
  expect(await run()).toMatchObject({ status: "damaged", lostSnapshots: [1, 2, 3] });
  await expect(setup.restored()).rejects.toMatchObject({ code: "damaged" });
  await on.archive();
  expect((await setup.expectWhole())("log", "--format=%T")).toBe(tree);
});

test("a lost LFS object and a lost log entry: repair asks no remote, and the next run stores the file again", async () => {
  const { on, setup, tree, run } = await archived();
  remove(setup, lfsKey(sha256Of("the release file")), entryKey(2));
  expect(await run()).toMatchObject({
    status: "damaged",
    problems: [{ kind: "lfs", message: expect.stringContaining("packvault sync stores it again") }],
  });
  expect(on.forge.server.requests).toEqual([]);
  await on.archive();
  expect(setup.holds("the release file")).toBe(true);
  expect((await setup.expectWhole())("rev-parse", "main^{tree}")).toBe(tree);
});

test("after the whole log is lost, runs go on from the recovered history", async () => {
  const { on, setup, run } = await archived();
  remove(setup, ...setup.keys(/^log|manifest|packed-refs|status/));
  expect(await run()).toMatchObject({ status: "repaired" });
  on.tracker.addIssue({ title: "Third" });
  await on.archive();
  expect((await setup.expectWhole())("rev-list", "--count", "main")).toBe("4");
});

test("after a forget, a run that is killed before it notes its place is not taken for a whole pass", async () => {
  const { on, setup } = await archived();
  for (const title of ["Third", "Fourth", "Fifth", "Sixth"]) on.tracker.addIssue({ title });
  await on.archive();
  await forget(setup.name, { ...on.options, graceMs: 0 });
  await setup.write({ "labels/1.json": "all that the killed run had read" });
  await on.archive({ graceMs: 0 });
  expect((await on.stored()).paths).toContain("issues/0xx/1.json");
});
