/** What a fetch reads from the store, and how it meets a sweep or damage there. */
import { copyFileSync, cpSync, readdirSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { withOpenArchive } from "../../../lib/archive/open/open-archive.ts";
import { withSnapshot } from "../../../lib/archive/restore/snapshot.ts";
import { serveFetch } from "../../../lib/archive/serve/serve-fetch.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { fsck, git, TestRepository } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";
import { ArchiveSetup, inDays } from "../support/archive-setup.ts";
import { counted, watched } from "../support/watched-store.ts";

/** An archive of 3 MB in 1,500 files, and a copy of its source. */
async function startLarge() {
  const setup = await ArchiveSetup.start();
  const random = new Random(1);
  const files = Object.fromEntries(
    Array.from({ length: 1500 }, (_, n) => [`d${n % 60}/f${n}`, random.bytes(2000)]),
  );
  setup.source.commit({ files });
  await setup.archive();
  const clone = join(tempDir(), "clone.git");
  cpSync(setup.source.dir, clone, { recursive: true });
  return { setup, clone, archiveBytes: statSync(join(setup.dir, setup.packs[0])).size };
}

/** Fetches `id` into the repository at `dir`, has git check the result, and returns the details reported. */
async function fetchInto(dir: string, setup: ArchiveSetup, id: string, store = setup.store) {
  const ask = (ids) =>
    git(dir, ["cat-file", "--batch-check"], { input: ids.map((each) => `${each}\n`).join("") });
  const receiver = {
    isEmpty: false,
    shallow: new Set<string>(),
    lacking: async (ids) => ask(ids).match(/\w+(?= missing)/g) ?? [],
    isConnected: async () => true,
  };
  const request = { wants: [id], cloning: false, followTags: true, deepenRelative: false, exact: false };
  const details = [];
  const report = ({ kind, message }) => kind === "detail" && details.push(message);
  await withOpenArchive(setup.url, { ...setup.options, store, report }, async (archive) => {
    const snapshot = await withSnapshot(archive, undefined, async (opened) => opened);
    const { packs } = await serveFetch({ archive, snapshot, request, receiver }, archive.scratch);
    for (const { path, hash } of packs) {
      git(dir, ["index-pack", "--verify", `${path}.pack`]);
      for (const part of ["pack", "idx"])
        copyFileSync(`${path}.${part}`, join(dir, `objects/pack/pack-${hash}.${part}`));
    }
  });
  git(dir, ["update-ref", "refs/heads/main", id]);
  fsck(dir);
  return details.join("\n");
}

/** Archives another branch of `bytes`, which makes all smaller packs worth merging. Then merges and sweeps them. */
async function mergeAll(setup: ArchiveSetup, bytes: number) {
  await setup.advance({ ref: "refs/heads/other", files: { noise: new Random(2).bytes(bytes) } });
  await compact(setup.url, setup.options);
  await sweep(setup.url, { ...setup.options, now: inDays(2) });
}

test("one commit costs under 2% of the archive, also once it is merged into the large pack", async () => {
  const { setup, clone, archiveBytes } = await startLarge();
  for (const isMerged of [false, true]) {
    const { id } = await setup.advance({ files: { "d1/f1": `${isMerged}` } });
    if (isMerged) await mergeAll(setup, archiveBytes);
    expect(setup.packs).toHaveLength(isMerged ? 1 : 2);
    const { store, calls } = counted(setup.store);
    expect(await fetchInto(clone, setup, id, store)).toContain("Read 4 objects by ranges");
    expect(calls.filter(({ method }) => !/^(read|stat|list)/.test(method))).toEqual([]);
    expect(calls.reduce((sum, { bytes }) => sum + bytes, 0)).toBeLessThan(archiveBytes / 50);
  }
});

test("a large fetch copies only the recent packs", async () => {
  const { setup, clone } = await startLarge();
  const [large] = setup.packs;
  const id = setup.source.commitAll(Array.from({ length: 100 }, () => ({}))).at(-1);
  await setup.archive();
  const { store, calls } = counted(setup.store);
  expect(await fetchInto(clone, setup, id, store)).toContain("Packing 300 objects");
  expect(calls.filter(({ key }) => key === large)).toEqual([]);
});

test("a compaction and sweep in the middle of a fetch only restart it", async () => {
  const setup = await ArchiveSetup.start();
  const [, { id }] = await setup.advanceBy(2);
  const old = setup.packs;
  let swept;
  const store = watched(setup.store, async ({ key }, perform) => {
    if (key.endsWith(".pack")) await (swept ??= mergeAll(setup, 100));
    return perform();
  });
  const { dir } = new TestRepository();
  await fetchInto(dir, setup, id, store);
  expect(setup.keys().filter((key) => old.includes(key))).toEqual([]);
  expect(git(dir, ["rev-list", "--count", "main"])).toBe("2");
});

test("a flipped bit in a pack or its idx gives the right objects, or an error", async () => {
  const setup = await ArchiveSetup.start();
  const { id } = await setup.advance();
  const outcomes = new Set();
  const { dir } = new TestRepository();
  for (const key of setup.keys(/\.(pack|idx)$/)) {
    const { size } = statSync(join(setup.dir, key));
    for (let position = size - 1; position > size - 200 && position >= 0; position -= 41) {
      setup.corrupt(key, position);
      outcomes.add(
        await fetchInto(dir, setup, id).then(
          () => "whole",
          (error) => error.code ?? error.message,
        ),
      );
      setup.corrupt(key, position);
      rmSync(join(dir, "refs/heads/main"), { force: true });
      for (const name of readdirSync(join(dir, "objects/pack"))) rmSync(join(dir, "objects/pack", name));
    }
  }
  expect([...outcomes].sort()).toEqual(["damaged", "whole"]);
});
