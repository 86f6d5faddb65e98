import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { defaultLimits, GiB, MiB } from "../../../lib/base/limits.ts";
import { PackIndex } from "../../../lib/pack/format/pack-index.ts";
import { LocalObjects } from "../../../lib/pack/read/local-objects.ts";
import { writePack } from "../../../lib/pack/read/write-pack.ts";
import { DeltaChains, maxDepth } from "../../../lib/pack/repack/delta-chains.ts";
import { searchDeltas } from "../../../lib/pack/repack/delta-search.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";
import { editedVersions } from "../../support/text-file.ts";
import { blob, buildPack, commit, deltaBetween, idOf, noise, tree } from "../support/build-pack.ts";
import { depthsIn, idsIn, idxFromGit, index, packOf, sampleHistory } from "../support/indexing.ts";

/** One pack for each commit, as pushes make them. Each item of `states` maps the names that change to their content. */
function pushesOf(states) {
  let parents = [];
  const files = new Map();
  return states.map((changes) => {
    for (const [name, data] of Object.entries(changes)) files.set(name, idOf(blob(data)));
    const root = tree(...[...files].sort().map(([name, id]) => ["100644", name, id]));
    const tip = commit(idOf(root), parents);
    parents = [idOf(tip)];
    return buildPack([tip, root, ...Object.values(changes).map(blob)]);
  });
}

/** Merges with new deltas, and has git judge the result. */
async function repack(packs: Buffer[], { format = "sha1", ...options } = {}) {
  const local = [];
  for (const pack of packs) local.push(await index(pack, { format }));
  const objects = new LocalObjects(local, format, defaultLimits);
  const found = await searchDeltas(objects, { limits: defaultLimits, memoryBytes: GiB, ...options });
  const dir = tempDir();
  const { path, idx, types } = await writePack(objects, join(dir, "new.pack"), { layout: found.layout });
  objects.close();
  const pack = readFileSync(path);
  expect(idx.equals(idxFromGit(pack, { format }))).toBe(true);
  const ids = [...new Set(local.flatMap((each) => idsIn(each.index)))].sort();
  expect(idsIn(new PackIndex(idx, types, format))).toEqual(ids);
  writeFileSync(join(dir, "new.idx"), idx);
  const depths = format === "sha1" ? depthsIn(path) : new Map();
  expect(Math.max(...depths.values())).toBeLessThanOrEqual(maxDepth);
  return { ...found, pack, depthOf: (data) => depths.get(idOf(blob(data))) };
}

const versions = editedVersions(50_000, 300);
const pushes = pushesOf(versions.map((text) => ({ "data.txt": text })));
const fullCopies = ({ depthOf }, texts = versions) => texts.filter((text) => depthOf(text) === 0);

test("hundreds of versions share one full copy, the newest, in whatever order the packs come", async () => {
  const random = new Random(1);
  const merged = await repack(pushes.toSorted(() => random.next() - 0.5));
  expect(fullCopies(merged)).toEqual([versions.at(-1)]);
  const saved = Buffer.concat(pushes).length - merged.pack.length;
  expect(merged.savedBytes / saved).toBeCloseTo(1, 1);
});

test("merge after merge adds few full copies, and no chain grows too deep", async () => {
  let merged = await repack(pushes.slice(0, 4));
  for (let at = 4; at < pushes.length; at += 8)
    merged = await repack([...pushes.slice(at, at + 8), merged.pack]);
  expect(fullCopies(merged)).toHaveLength(2);
});

test("each file is paired with its own versions, also across a rename", async () => {
  const files = [1, 2, 3, 4, 5, 6, 7, 8].map((seed) => editedVersions(5000, 3, seed));
  const state = (version, name) => Object.fromEntries(files.map((texts, n) => [name(n), texts[version]]));
  const plain = (n) => `file-${n}.json`;
  const merged = await repack(
    pushesOf([state(0, (n) => `old-${plain(n)}`), state(1, plain), state(2, plain)]),
  );
  expect(fullCopies(merged, files.flat())).toHaveLength(8);
});

test("a chain that a server made too deep is cut, and needs no more full copies", async () => {
  const deltas = versions.slice(1).map((text, n) => ({
    type: "ofs",
    base: n,
    data: deltaBetween(versions[n], text),
  }));
  const merged = await repack([buildPack([blob(versions[0]), ...deltas])]);
  expect(fullCopies(merged)).toHaveLength(1);
});

test("an object that its newer version is a delta on stays whole", async () => {
  const [older, newer] = versions;
  const roots = [older, newer].map((text) => tree(["100644", "data.txt", idOf(blob(text))]));
  const first = commit(idOf(roots[0]));
  const delta = { type: "ofs", base: 0, data: deltaBetween(older, newer) };
  const merged = await repack([
    buildPack([blob(older), delta, ...roots, first, commit(idOf(roots[1]), [idOf(first)])]),
  ]);
  expect([merged.depthOf(older), merged.depthOf(newer)]).toEqual([0, 1]);
});

test.each(["sha1", "sha256"])("the pushes of a %s history come close to git's own pack", async (format) => {
  const { repository, ids } = sampleHistory(format, 40);
  const packs = ids.map((id, n) => packOf(repository, [id, ...ids.slice(0, n).map((had) => `^${had}`)]));
  const { pack } = await repack(packs, { format });
  expect(pack.length).toBeLessThan(1.2 * packOf(repository, ids).length);
});

test("unrelated versions are left as they are", async () => {
  const merged = await repack(pushesOf([1, 2, 3].map((seed) => ({ "photo.jpg": noise(50_000, seed) }))));
  expect(merged).toMatchObject({ savedBytes: 0, isWhole: true });
});

test("deltas that do not fit in memory are made again, and a file that does not fit gets none", async () => {
  const small = pushesOf(editedVersions(3000, 60).map((text) => ({ "data.txt": text })));
  expect((await repack(small, { memoryBytes: 32_000 })).pack.equals((await repack(small)).pack)).toBe(true);
  expect(fullCopies(await repack(pushes.slice(0, 5), { memoryBytes: 32_000 }))).toHaveLength(5);
});

test("a search that is out of time still gives a whole pack", async () => {
  expect(await repack(pushes.slice(0, 5), { untilMs: 0 })).toMatchObject({ savedBytes: 0, isWhole: false });
});

test("the new pack stays within the limit on expansion", async () => {
  const limits = { ...defaultLimits, maxDeltaExpansion: 50 };
  const sparse = Array.from({ length: 12 }, (_, n) => ({ zeros: Buffer.alloc(MiB).fill(1, n, n + 1) }));
  const merged = await repack(pushesOf(sparse), { limits });
  expect(merged.savedBytes).toBeGreaterThan(0);
  expect((await index(merged.pack, { limits })).objectCount).toBe(36);
});

test("a cycle of bases is broken", () => {
  const { bases } = new DeltaChains(Int32Array.of(1, 2, 0, 0));
  expect([...bases]).toEqual([1, 2, -1, 0]);
});
