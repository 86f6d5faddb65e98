/**
 * Archives from a release that overlooked some forms of LFS pointer, and so has no record of their objects.
 */
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { withOpenArchive } from "../../../lib/archive/open/open-archive.ts";
import { restoreToRemote } from "../../../lib/archive/restore/push.ts";
import { restoreAll } from "../../../lib/archive/restore/restore-all.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { TestRepository } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { watched } from "../support/watched-store.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";

async function overlooked(pointersScanned?) {
  const setup = await ArchiveSetup.start();
  const { oid, size, text } = setup.server.lfs.add("a large video");
  await setup.advance({ files: { "a.mp4": `ext-0-foo sha256:${oid}\n${text}` } }, { lfs: false });
  await withOpenArchive(setup.url, setup.options, async (handle) => {
    await handle.load();
    await handle.commit(handle.state, { kind: "lfs", lfs: { [oid]: null } });
  });
  const mark = (value) =>
    writeFileSync(
      join(setup.dir, "status.json"),
      JSON.stringify({ ...setup.json("status.json"), pointersScanned: value }),
    );
  mark(pointersScanned);
  return {
    setup,
    oid,
    mark,
    gaps: [{ kind: "lfs", oid, size, reason: expect.stringContaining("packvault archive") }],
  };
}

test.each([[undefined], [[]]])(
  "the object is a gap in every kind of restore (scanned: %j)",
  async (scanned) => {
    const { setup, oid, gaps } = await overlooked(scanned);
    const { dir, result } = await setup.restore();
    expect(result.gaps).toEqual(gaps);
    expect(readFileSync(join(dir, "lfs/missing"), "utf8")).toBe(`${oid}\n`);
    expect((await setup.restore({ lfs: false })).result.gaps).toEqual([{ kind: "lfs-skipped", objects: 1 }]);

    setup.server.lfs.objects.clear();
    const url = setup.server.serve(new TestRepository().dir, "new/demo.git");
    expect((await restoreToRemote(setup.url, url, setup.options)).gaps).toEqual(gaps);

    const root = tempDir();
    await restoreAll(undefined, root, { ...setup.options, lfs: false });
    expect((await restoreAll(undefined, root, setup.options)).restored).toMatchObject([{ gaps }]);
  },
);

test("a status that is lost or cannot be read neither hides the gap nor stops the restore", async () => {
  const { setup, gaps } = await overlooked();
  const store = watched(setup.store, ({ key }, perform) =>
    key === "status.json" ? Promise.reject(new PackvaultError("store", "denied")) : perform(),
  );
  expect((await setup.restore({ store })).result.gaps).toEqual(gaps);
  rmSync(join(setup.dir, "status.json"));
  expect((await setup.restore()).result.gaps).toEqual(gaps);
});

test("a scan that ends while the restore runs does not vouch for the records that it loaded", async () => {
  const { setup, oid, mark } = await overlooked();
  let hasRun = false;
  const store = watched(setup.store, async ({ key }, perform) => {
    if (key.endsWith(".pack") && !hasRun) {
      hasRun = true;
      setup.server.lfs.objects.clear();
      await setup.advance();
      mark(true);
    }
    return perform();
  });
  expect((await setup.restore({ store })).result.gaps).toMatchObject([{ kind: "lfs", oid }]);
});
