import { statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { runArchive } from "../../lib/archive/archive.ts";
import { compact } from "../../lib/archive/compact.ts";
import { packsDue, packsToMerge } from "../../lib/archive/packs/merge-plan.ts";
import { prune } from "../../lib/archive/prune.ts";
import { sweep } from "../../lib/archive/sweep.ts";
import { verify } from "../../lib/archive/verify.ts";
import { depthsIn } from "../pack/support/indexing.ts";
import { refsOf } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { editedVersions } from "../support/text-file.ts";
import { ArchiveSetup, inDays, warningsTo } from "./support/archive-setup.ts";
import { counted, watched } from "./support/watched-store.ts";

const commits = editedVersions(200_000, 20).map((text) => ({ files: { "data.txt": text } }));
const liveBytes = (setup) => setup.packs.reduce((sum, key) => sum + statSync(join(setup.dir, key)).size, 0);
const packsRead = (calls) => calls.filter(({ method }) => method === "stream").length;

/** An archive whose one pack holds every version in full, as a merge without new deltas leaves it. */
async function withoutDeltas() {
  const setup = await ArchiveSetup.start({ config: { "core.bigFileThreshold": "1k", "pack.window": "0" } });
  setup.source.commitAll(commits);
  setup.source.git("repack", "-adfq", "--window=0");
  await setup.archive();
  return setup;
}

test.each([{}, { thin: true }])("runs with %j make deltas across pushes by themselves", async (options) => {
  const setup = await ArchiveSetup.start();
  const snapshots = [await setup.advance(commits[0], options)];
  const oneVersion = liveBytes(setup);
  for (const commit of commits.slice(1, 15)) snapshots.push(await setup.advance(commit, options));
  expect(setup.packs).toHaveLength(1);
  expect(liveBytes(setup)).toBeLessThan(1.1 * oneVersion);
  expect(depthsIn(join(setup.dir, setup.packs[0])).size).toBe(30);
  await sweep(setup.url, { ...setup.options, now: inDays(2) });
  expect(setup.keys(/\.pack$/)).toEqual(setup.packs);
  for (const { at, shown } of [snapshots[0], snapshots[9]]) await setup.expectRestores(shown, at);
  expect(setup.cloneOfCopy()).toEqual(refsOf(setup.source.dir));
  expect((await verify(setup.url, setup.options)).problems).toEqual([]);
});

test("compact shrinks a pack that has nothing to merge with, and does not read it again", async () => {
  const setup = await withoutDeltas();
  const result = await compact(setup.url, setup.options);
  expect(result).toMatchObject({ status: "compacted", packsBefore: 1, packsAfter: 1 });
  expect(result.bytesAfter).toBeLessThan(result.bytesBefore / 15);
  await setup.expectRestores();
  const { store, calls } = counted(setup.store);
  expect((await compact(setup.url, { ...setup.options, store })).status).toBe("unchanged");
  expect(packsRead(calls)).toBe(0);
});

test("a pack that would gain little stays, and is read only once", async () => {
  const setup = await ArchiveSetup.start();
  setup.source.commitAll(commits);
  await setup.archive();
  const keys = setup.keys();
  for (const reads of [1, 0]) {
    const { store, calls } = counted(setup.store);
    expect((await compact(setup.url, { ...setup.options, store })).status).toBe("unchanged");
    expect([packsRead(calls), setup.keys()]).toEqual([reads, keys]);
  }
});

test.each([7, "every pack", { a: 1 }])("the note %j in status.json only costs a search", async (note) => {
  const setup = await withoutDeltas();
  const status = { ...setup.json("status.json"), deltasSearched: note };
  writeFileSync(join(setup.dir, "status.json"), JSON.stringify(status));
  expect((await compact(setup.url, setup.options)).status).toBe("compacted");
});

test("compact warns of a pack that the scratch disk cannot hold, and shrinks it once it can", async () => {
  const setup = await withoutDeltas();
  const warnings = [];
  const tight = { ...setup.options, ...warningsTo(warnings), maxScratchBytes: liveBytes(setup) };
  expect((await compact(setup.url, tight)).status).toBe("unchanged");
  expect(warnings).toEqual([expect.stringMatching(/looking for deltas .* Raise the scratch limit/)]);
  expect((await compact(setup.url, setup.options)).status).toBe("compacted");
});

test("a rewrite that loses a race to a push is done again", async () => {
  const setup = await withoutDeltas();
  let push;
  const store = watched(setup.store, async ({ method }, perform) => {
    if (method === "upload") push ??= await setup.advance();
    return perform();
  });
  const { bytesBefore, bytesAfter } = await compact(setup.url, { ...setup.options, store });
  expect(bytesAfter).toBeLessThan(bytesBefore / 15);
  await setup.expectRestores(push.shown);
});

test("if the new pack is damaged in the store, the sweep keeps the old one", async () => {
  const setup = await withoutDeltas();
  const [old] = setup.packs;
  await compact(setup.url, setup.options);
  setup.corrupt(setup.packs[0]);
  await expect(sweep(setup.url, { ...setup.options, now: inDays(2) })).rejects.toMatchObject({
    code: "damaged",
  });
  expect(setup.keys()).toContain(old);
});

test("a prune drops a version that the others are deltas on", async () => {
  const setup = await ArchiveSetup.start();
  const [, kept] = [await setup.advance(commits[0]), await setup.advance(commits[1])];
  await setup.advance({ files: { "data.txt": `${commits[1].files["data.txt"]}password=hunter2\n` } });
  const secret = setup.source.git("rev-parse", "main:data.txt");
  await compact(setup.url, setup.options);
  expect(depthsIn(join(setup.dir, setup.packs[0])).get(secret)).toBe(0);
  setup.source.git("update-ref", "refs/heads/main", kept.id);
  await setup.archive();
  await prune(setup.url, { ...setup.options, keepLast: 1, graceMs: 0 });
  expect(setup.holds(secret)).toBe(false);
  await setup.expectRestores();
});

test("a pack records what its deltas expand to, also after a prune", async () => {
  const setup = await withoutDeltas();
  const kept = setup.source.git("rev-parse", "main");
  await setup.advance({ files: { other: new Random(1).bytes(1e6) } });
  await compact(setup.url, setup.options);
  setup.source.git("update-ref", "refs/heads/main", kept);
  await setup.archive();
  await prune(setup.url, { ...setup.options, keepLast: 1, graceMs: 0 });
  expect(setup.json("manifest.json").packs).toHaveLength(1);
  expect(setup.json("manifest.json").packs[0].expandedBytes).toBeGreaterThan(18 * 200_000);
});

test("a brief run whose compaction runs out of time leaves it to another run", async () => {
  const setup = await ArchiveSetup.start();
  for (const commit of commits.slice(0, 7)) await setup.advance(commit);
  setup.source.commit(commits[7]);
  const deadlineMs = Date.now() + 4000;
  const store = watched(setup.store, async ({ method }, perform) => {
    if (method === "stream") await sleep(deadlineMs + 50 - Date.now());
    return perform();
  });
  const run = await runArchive(setup.url, { ...setup.options, store, deadlineMs, isBrief: true, lfs: false });
  expect([run.isCompactionDue, setup.packs.length]).toEqual([true, 8]);
});

describe("the packs to merge", () => {
  const record = (bytes, expandedBytes?) => ({
    pack: { bytes },
    idx: { bytes: 0 },
    types: { bytes: 0 },
    expandedBytes,
  });
  const pushes = (length) => Array.from({ length }, () => record(1e6));

  test.each([
    ["takes long to check", record(1e6, 5e9)],
    ["is large beside the rest", record(6e6)],
  ])("a run leaves out a pack that %s, and compact does not", (_, pack) => {
    const state = { packs: [pack, ...pushes(8)] };
    expect(packsDue(state, Infinity)).toEqual(pushes(8));
    expect(packsToMerge(state, Infinity)).toHaveLength(9);
  });

  test("a run waits for eight packs, unless many are live", () => {
    expect(packsDue({ packs: pushes(7) }, Infinity)).toEqual([]);
    expect(packsDue({ packs: pushes(17) }, 2e6)).toEqual(pushes(2));
  });
});
