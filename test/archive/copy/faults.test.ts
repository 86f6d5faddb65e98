import { randomBytes } from "node:crypto";
import { cpSync, existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { forget } from "../../../lib/archive/forget.ts";
import { entryKey, lfsKey } from "../../../lib/archive/log/keys.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { refsOf } from "../../support/git.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";
import { copyOf, killedAt } from "../support/copies.ts";
import { watched } from "../support/watched-store.ts";

async function start() {
  const setup = await ArchiveSetup.start();
  return { setup, copy: copyOf(setup) };
}

test.each(["first", "later"])(
  "a %s copy that is killed before any write restores, and is finished",
  async (kind) => {
    const { setup, copy: before } = await start();
    const first = await setup.advance();
    if (kind === "later") await before.update();
    await setup.advance({ parents: [] });
    const video = setup.server.lfs.add("a video");
    const last = await setup.advance({ parents: [], files: { "a.mp4": video.text } });
    await prune(setup.url, { ...setup.options, keepLast: 1 });
    const possible = kind === "later" ? [first.shown, last.shown] : [last.shown];

    for (let nth = 1; ; nth++) {
      const copy = copyOf(setup);
      if (kind === "later") cpSync(before.dir, copy.dir, { recursive: true });
      const failure = await copy.update({ to: killedAt(copy.store, nth) }).then(
        () => undefined,
        ({ message }) => message,
      );
      if (!failure) return expect(nth).toBeGreaterThan(10);
      expect(failure).toBe("killed");
      if (kind === "later" || existsSync(join(copy.dir, entryKey(last.at)))) {
        const { shown, result } = await copy.restore();
        expect(possible).toContainEqual(shown);
        expect(result.gaps).toEqual([]);
      } else await expect(copy.restore()).rejects.toMatchObject({ code: "not-found" });
      if (kind === "later") expect(possible).toContainEqual(copy.cloneOfCopy());
      await copy.update();
      await copy.expectVerifies();
      expect(refsOf(copy.dir)).toEqual(last.shown);
    }
  },
);

test("a copy that reaches its deadline again and again sends each file once", async () => {
  const { setup, copy } = await start();
  const [uploads, realNow] = [[], Date.now];
  // Each upload takes an hour, which is all the time that a run has.
  const clock = jest.spyOn(Date, "now").mockImplementation(() => realNow() + uploads.length * 3600_000);
  const to = watched(copy.store, async ({ method, key }, perform) => {
    const result = await perform();
    if (method === "upload") uploads.push(key);
    return result;
  });
  const update = (leftMs: number) =>
    copy.update({ to, deadlineMs: Date.now() + leftMs, maxScratchBytes: 100_000 });
  try {
    for (const round of [1, 2]) {
      for (const name of ["a", "b"]) await setup.advance({ files: { [name + round]: randomBytes(30_000) } });
      await expect(update(0)).rejects.toMatchObject({ code: "no-progress" });
      let runs = 1;
      while ((await update(3600_000)).status === "partial") runs++;
      expect(runs).toBeGreaterThan(2);
    }
  } finally {
    clock.mockRestore();
  }
  expect([uploads.length, new Set(uploads).size]).toEqual([12, 12]);
  await copy.expectRestores();
});

test("carries on after a repair has made snapshots of an unfinished copy's pack, and does not reuse its key", async () => {
  const { setup, copy } = await start();
  await setup.advance();
  await copy.update();
  await setup.advance();
  await expect(copy.update({ to: killedAt(copy.store, 4) })).rejects.toThrow("killed");
  const orphans = copy.keys(/\.pack$/).filter((key) => !copy.packs.includes(key));
  await repair(copy.url, copy.options);
  await setup.advance();
  await copy.update();
  expect(orphans).toHaveLength(1);
  expect(copy.packs).not.toContain(orphans[0]);
  await sweep(copy.url, { ...copy.options, graceMs: 0 });
  await copy.expectRestores(undefined, 3);
  await copy.expectVerifies();
});

test.each(["pack", "lfs", "log"])("a damaged %s file fails the copy, and does not reach it", async (kind) => {
  const { setup, copy } = await start();
  const first = await setup.advance();
  await copy.update();
  const video = setup.server.lfs.add("a video");
  await setup.advance({ files: { "a.mp4": video.text } });
  await setup.advance();
  const key = { pack: setup.packs[1], lfs: lfsKey(video.oid), log: entryKey(2) }[kind];
  setup.corrupt(key);
  await expect(copy.update()).rejects.toMatchObject({
    code: "damaged",
    message: expect.stringContaining(key),
  });
  expect(setup.json("status.json")).toMatchObject({ replica: { entry: 1 }, lastVerification: { ok: false } });
  await copy.expectRestores(first.shown);

  await repair(setup.url, setup.options);
  await copy.update();
  await copy.expectRestores();
  await copy.expectRestores((await setup.restore({ at: 2 })).shown, 2);
  await copy.expectVerifies();
});

test("a file that the store accepts and does not keep fails the copy", async () => {
  const { setup, copy } = await start();
  await setup.advance();
  const to = watched(copy.store, ({ key }, perform) =>
    key.endsWith(".idx") ? Promise.resolve() : perform(),
  );
  await expect(copy.update({ to })).rejects.toThrow("did not arrive");
  expect(copy.keys(/^log/)).toEqual([]);
});

test("a snapshot that the original loses stays in the copy, and one that the copy loses is sent again", async () => {
  const { setup, copy } = await start();
  await setup.advance();
  const lost = await setup.advance({ parents: [] });
  await copy.update();
  // These take the copy's entries 3 and 4, so its next snapshot's entry does not have that snapshot's number.
  await prune(copy.url, { ...copy.options, keepLast: 1, graceMs: 0 });
  const last = await setup.advance({ parents: [] });
  setup.source.prune();
  setup.takeAway(setup.packs[1], entryKey(2));
  expect((await repair(setup.url, setup.options)).lostSnapshots).toEqual([2]);
  await copy.update();
  await copy.expectRestores(lost.shown, lost.at);

  copy.takeAway(copy.packs.at(-1));
  setup.source.commit({ parents: [] });
  setup.source.prune();
  expect((await verify(copy.url, copy.options)).brokenSnapshots).toEqual([last.at]);
  expect((await repair(copy.url, copy.options)).lostSnapshots).toEqual([last.at]);
  await copy.update();
  await copy.expectRestores(last.shown, last.at);
  expect(copy.cloneOfCopy()).toEqual(last.shown);
  expect((await copy.update()).status).toBe("unchanged");
});

test("a file that the copy loses is sent again, and if the original lacks it, the error names the copy", async () => {
  const { setup, copy } = await start();
  const video = setup.server.lfs.add("a video");
  await setup.advance({ files: { "a.mp4": video.text } });
  await copy.update();
  await setup.advance();
  await copy.update();
  copy.takeAway(copy.packs[1]);
  expect(await copy.update()).toMatchObject({ status: "copied", sent: { files: 1 } });
  for (const key of [copy.packs[0], lfsKey(video.oid)]) copy.corrupt(key);
  expect((await verify(copy.url, copy.options)).status).toBe("damaged");
  expect((await copy.update()).sent.files).toBe(2);
  await copy.expectVerifies();

  await compact(setup.url, setup.options);
  copy.takeAway(copy.packs[0]);
  await expect(copy.update()).rejects.toThrow(`Run packvault repair ${copy.dir}.`);
  expect(setup.json("status.json").lastVerification).toBeUndefined();
});

test("carries on when the original's packs are merged and swept under it, beside another copy", async () => {
  const { setup, copy } = await start();
  await setup.advanceBy(3);
  let merged;
  const store = watched(setup.store, async ({ method }, perform) => {
    const merge = async () => (
      await compact(setup.url, setup.options),
      sweep(setup.url, { ...setup.options, graceMs: 0 })
    );
    if (method === "stream") await (merged ??= merge());
    return perform();
  });
  await Promise.all([copy.update({ store }), copy.update({ store })]);
  expect((await copy.log()).map(({ snapshot }) => snapshot)).toEqual([3, 2, 1]);
  await copy.expectRestores();
  await copy.expectVerifies();
});

test("after a failover the copy takes snapshots of its own, and is no longer overwritten", async () => {
  const { setup, copy } = await start();
  await setup.advanceBy(2, { parents: [] });
  await copy.update();
  await prune(copy.url, { ...copy.options, keepLast: 1 });
  const copied = await setup.advance();
  await copy.update();
  setup.source.commit();
  const { snapshot, previousSnapshot } = await copy.archive();
  expect(previousSnapshot).toBe(copied.at);
  await copy.expectRestores(undefined, snapshot);
  await copy.expectRestores(copied.shown, copied.at);

  await setup.advance();
  const keys = copy.keys();
  await expect(copy.update()).rejects.toThrow("has snapshots that were not copied there");
  expect(copy.keys()).toEqual(keys);
  expect((await verify(copy.url, copy.options)).status).toBe("ok");
});

test.each([1, 2, 3])("refuses an original that began again, and has %i snapshots", async (snapshots) => {
  const { setup, copy } = await start();
  const [, last] = await setup.advanceBy(2);
  await copy.update();
  rmSync(setup.dir, { recursive: true });
  await setup.advanceBy(snapshots);
  await expect(copy.update()).rejects.toThrow("was copied from another log");
  await copy.expectRestores(last.shown);
});

test("a copy that was forgotten gets its packs and LFS objects again, and a sweep leaves them", async () => {
  const { setup, copy } = await start();
  const video = setup.server.lfs.add("a video");
  const last = await setup.advance({ files: { "a.mp4": video.text } });
  await copy.update();
  await forget(copy.url, copy.options);
  await copy.update();
  await sweep(copy.url, { ...copy.options, graceMs: 0 });
  await copy.update();
  await copy.expectRestores(last.shown);
  await copy.expectVerifies();
  expect(existsSync(join(copy.dir, lfsKey(video.oid)))).toBe(true);
});
