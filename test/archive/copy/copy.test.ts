import { randomBytes } from "node:crypto";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { forget } from "../../../lib/archive/forget.ts";
import { history } from "../../../lib/archive/history.ts";
import { lfsKey } from "../../../lib/archive/log/keys.ts";
import { StatusFile } from "../../../lib/archive/log/status-file.ts";
import { withOpenArchive } from "../../../lib/archive/open/open-archive.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { DirectoryStore } from "../../../lib/store/directory.ts";
import { refsOf } from "../../support/git.ts";
import { ArchiveSetup, inDays } from "../support/archive-setup.ts";
import { copyOf } from "../support/copies.ts";
import { main, Pusher } from "../support/pushes.ts";
import { counted, watched } from "../support/watched-store.ts";

const large = (name: string, bytes = 100_000) => ({ files: { [name]: randomBytes(bytes) } });
const keepLatest = (setup, options = {}) =>
  prune(setup.url, { ...setup.options, keepLast: 1, graceMs: 0, ...options });

async function start(objectFormat?: string) {
  const setup = await ArchiveSetup.start({}, objectFormat);
  return { setup, copy: copyOf(setup) };
}

test.each(["sha1", "sha256"])("a %s copy has the same snapshots, and stock git clones it", async (format) => {
  const { setup, copy } = await start(format);
  const pusher = new Pusher(setup);
  const first = await setup.advance();
  expect(await copy.update()).toMatchObject({ status: "copied", snapshots: 1, sent: { files: 3 } });
  const pushes = [
    pusher.commit("ann"),
    pusher.tag("bob", "v1", first.id),
    pusher.commit("eve", { parents: [] }),
    pusher.move("ann", main, first.id),
  ];
  await setup.archive({ pushes });
  await setup.archive({ pushes: [{ ...pusher.commit("late"), old: null }] });
  await copy.update();

  expect(await copy.log()).toEqual((await history(setup.url, setup.options)).snapshots);
  expect(readFileSync(join(copy.dir, "info/refs"))).toEqual(readFileSync(join(setup.dir, "info/refs")));
  await new Pusher(copy).expectKept(pushes);
  const { entry } = setup.json("manifest.json");
  expect(setup.json("status.json").replica).toMatchObject({ location: copy.store.location, entry });
});

test("an unchanged archive costs eight requests, and a merged pack is not sent again", async () => {
  const { setup, copy } = await start();
  for (const name of ["a", "b", "c"]) await setup.advance(large(name));
  await copy.update();
  const [from, to] = [counted(setup.store), counted(copy.store)];
  expect((await copy.update({ store: from.store, to: to.store })).status).toBe("unchanged");
  const methods = [...from.calls, ...to.calls].map(({ method }) => method);
  expect(methods).toEqual(Array(8).fill(expect.stringMatching(/^(read|list)/)));

  // First the new push's own pack is still there, though retired. The second time only the merged pack is.
  for (const graceMs of [3600_000, 0]) {
    await setup.advance(large(`d${graceMs}`, 20_000));
    await setup.advance(large(`e${graceMs}`, 20_000));
    expect((await compact(setup.url, setup.options)).status).toBe("compacted");
    await sweep(setup.url, { ...setup.options, graceMs });
    expect((await copy.update()).sent.bytes).toBeLessThan(45_000);
    await copy.expectRestores();
  }
  await copy.expectVerifies();
});

test("the original's prune deletes nothing in the copy, and what it expired uncopied is expired there", async () => {
  const { setup, copy } = await start();
  const first = await setup.advance();
  await copy.update();
  const secret = await setup.advance({ parents: [] }, { now: inDays(1) });
  const last = await setup.advance({ parents: [] }, { now: inDays(2) });
  await keepLatest(setup, { graceMs: 3600_000, now: inDays(2) });
  await copy.update();

  await copy.expectRestores(first.shown, first.at);
  await copy.expectRestores(last.shown);
  expect(copy.holds(secret.id)).toBe(false);
  for (const at of [secret.at, inDays(1.5)()])
    await expect(copy.restore({ at })).rejects.toThrow(/snapshot 2 has expired.*1 and 3/);
  await copy.expectVerifies();
});

test("a forgotten original leaves the copy its latest snapshot, even after the copy's own prune", async () => {
  const { setup, copy } = await start();
  const [, latest] = await setup.advanceBy(2);
  await copy.update();
  const uncopied = await setup.advance();
  await forget(setup.url, { ...setup.options, graceMs: 0 });
  await copy.update();
  await keepLatest(copy);
  await copy.expectRestores(latest.shown);
  expect(copy.cloneOfCopy()).toEqual(latest.shown);
  for (const at of [uncopied.at, inDays(1)()])
    await expect(copy.restore({ at })).rejects.toThrow(
      "snapshot 3 has expired. The newest that is kept is 2.",
    );

  const back = await setup.advance();
  await copy.update();
  await copy.expectRestores(back.shown, back.at);
  await copy.expectVerifies();
});

test("after its own prune the copy keeps the original's numbers and times, and gets back only what is reached", async () => {
  const { setup, copy } = await start();
  const old = await setup.advance(large("old"));
  const dropped = await setup.advance();
  await setup.advance({ parents: [] });
  await copy.update();
  const next = await setup.advance({}, { now: inDays(1) });
  await keepLatest(copy, { now: inDays(2) });
  await compact(setup.url, { ...setup.options, now: inDays(1) });
  await copy.update({ now: inDays(2) });
  expect(copy.holds(old.id)).toBe(false);
  expect(copy.json("manifest.json").snapshot.number).toBeGreaterThan(next.at);
  expect((await copy.restore({ at: next.at })).result.snapshot).toBe(next.at);
  await copy.expectRestores(next.shown, inDays(1.5)());

  // The original has these objects already, so no pack comes with this snapshot.
  setup.source.git("update-ref", "refs/heads/back", old.id);
  const { snapshot } = await setup.archive({ now: inDays(3) });
  await copy.update({ now: inDays(3) });
  expect([copy.holds(old.id), copy.holds(dropped.id)]).toEqual([true, false]);
  await copy.expectRestores(undefined, snapshot);
  const brief = (snapshots) => snapshots.map(({ snapshot, time, changes }) => [snapshot, time, changes]);
  expect(brief(await copy.log())).toEqual(brief((await history(setup.url, setup.options)).snapshots));
  await expect(copy.restore({ at: next.at + 1 })).rejects.toThrow("there is no snapshot 5");
  expect(copy.json("status.json").summary.snapshot).toBe(snapshot);
  await copy.expectVerifies();

  const third = copyOf(copy);
  await third.update();
  expect(brief(await third.log()).slice(0, 3)).toEqual(brief(await copy.log()).slice(0, 3));
  await third.expectRestores(next.shown, next.at);
});

test("a snapshot copied from long ago does not cut the copy's grace period short", async () => {
  const { setup, copy } = await start();
  const first = await setup.advance();
  await setup.advance({ parents: [] });
  await copy.update();
  await setup.advance();
  const later = { now: inDays(5), graceMs: undefined };
  await keepLatest(copy, later);
  await copy.update(later);
  expect((await sweep(copy.url, { ...copy.options, ...later })).deleted).toEqual([]);
  await sweep(copy.url, { ...copy.options, now: inDays(7) });
  expect(copy.holds(first.id)).toBe(false);
});

test("the copy merges its own small packs", async () => {
  const { setup, copy } = await start();
  await setup.advance();
  await copy.update();
  await setup.advanceBy(9);
  await copy.update();
  expect(copy.packs.length).toBeLessThan(4);
  expect(copy.cloneOfCopy()).toEqual(refsOf(setup.source.dir));
});

test("follows a shallow archive as it is deepened, and stays whole when the original drops a shallow commit", async () => {
  const { setup, copy } = await start();
  setup.source.commitAll([{}, {}, { ref: "refs/heads/side" }, { ref: "refs/heads/side" }]);
  await setup.archive({ depth: 1 });
  await copy.update();
  setup.source.git("update-ref", "-d", "refs/heads/side");
  await setup.archive({ depth: 2147483647 });
  await keepLatest(setup);
  await copy.update();
  await copy.expectRestores();
  await copy.restore({ at: 1 });
  await copy.expectVerifies();
});

test("an LFS object is copied once the original has it, and stays when the original loses it", async () => {
  const { setup, copy } = await start();
  const [early, late] = ["early", "late"].map((content) => setup.server.lfs.add(content));
  const content = async ({ oid }) => readFileSync(join((await copy.restore()).dir, lfsKey(oid)), "utf8");
  await setup.advance({ files: { a: early.text } });
  await copy.update();
  setup.server.lfs.objects.delete(late.oid);
  await setup.advance({ files: { b: late.text } });
  await copy.update();
  expect((await copy.restore()).result.gaps).toMatchObject([{ kind: "lfs", oid: late.oid }]);
  setup.server.lfs.add("late");
  await setup.archive();
  setup.takeAway(lfsKey(early.oid));
  expect(await copy.update()).toMatchObject({ status: "copied", sent: { files: 1 } });
  expect([await content(early), await content(late)]).toEqual(["early", "late"]);

  // The copy's sweep deletes both, and a delete may be on its way for one more grace period.
  const withBoth = setup.source.git("rev-parse", "main");
  await setup.advance({ parents: [] });
  await copy.update();
  await keepLatest(copy);
  await setup.advance({ parents: [withBoth] });
  await expect(copy.update()).rejects.toThrow(`${early.oid} is missing`);
  await setup.store.at(copy.key).write(lfsKey(early.oid), Buffer.from("early"));
  await copy.update();
  expect(setup.json("status.json").replica.entry).toBeLessThan(setup.json("manifest.json").entry);
  await copy.update({ now: inDays(2) });
  expect(setup.json("status.json").replica.entry).toBe(setup.json("manifest.json").entry);
  expect([await content(early), await content(late)]).toEqual(["early", "late"]);
  await copy.expectVerifies();
});

test("an LFS object whose pointer the original had overlooked is copied once it is found", async () => {
  const { setup, copy } = await start();
  const video = setup.server.lfs.add("a video");
  await setup.advance({ files: { a: video.text } });
  // This is how an earlier release left an archive: with the pointer, and no record of it.
  await withOpenArchive(setup.url, setup.options, async (archive) => {
    await archive.commit(await archive.load(), { kind: "lfs", lfs: { [video.oid]: null } });
    await new StatusFile(archive.store).update(() => ({ pointersScanned: undefined }));
  });
  await copy.update();
  expect(copy.keys(/^lfs/)).toEqual([]);
  await setup.archive();
  await copy.update();
  expect((await copy.restore()).result).toMatchObject({ lfsObjects: 1, gaps: [] });
});

test("needs only read access to the original, and room for one pack", async () => {
  const { setup, copy } = await start();
  const store = watched(setup.store, ({ method }, perform) =>
    /^(read|stream|stat|list)/.test(method)
      ? perform()
      : Promise.reject(new PackvaultError("store", "denied")),
  );
  for (const round of [1, 2]) {
    for (const name of ["a", "b", "c"]) await setup.advance(large(name + round));
    await expect(copy.update({ store, maxScratchBytes: 50_000 })).rejects.toMatchObject({
      code: "too-large",
    });
    expect((await copy.update({ store, maxScratchBytes: 130_000 })).status).toBe("copied");
  }
  await copy.expectRestores();
});

test("refuses a store as its own copy, however it is named", async () => {
  const { setup, copy } = await start();
  await setup.advance();
  symlinkSync(setup.store.location, join(setup.root, "link"));
  for (const path of ["store", "store/inner", "link/inner", "."]) {
    const to = new DirectoryStore(join(setup.root, path));
    await expect(copy.update({ to })).rejects.toMatchObject({ code: "usage" });
  }
});
