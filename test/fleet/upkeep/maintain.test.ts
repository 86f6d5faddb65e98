import { existsSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { addHolder } from "../../../lib/archive/log/names.ts";
import { recordFailure } from "../../../lib/archive/log/status-file.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { loadSettings } from "../../../lib/fleet/config/settings.ts";
import { maintain } from "../../../lib/fleet/jobs/maintain.ts";
import { eachArchive } from "../../../lib/fleet/upkeep/each-archive.ts";
import { verifyAll } from "../../../lib/fleet/upkeep/verify-all.ts";
import { openStore } from "../../../lib/store/open.ts";
import { watched } from "../../archive/support/watched-store.ts";
import { tempDir } from "../../support/temp.ts";
import { dayMs, hourMs, threeArchives, travel } from "./upkeep-setup.ts";

let store, replica, a, b, c;
beforeEach(async () => {
  ({
    store,
    replica,
    archives: [a, b, c],
  } = await threeArchives());
});

const run = async (env = {}, options = {}) => maintain(await loadSettings({ env }), { store, ...options });
const keepOne = () => ({ PACKVAULT_KEEP_LAST: "1", PACKVAULT_REPLICA: replica.location });

/** A store on which an hour passes as each archive's verification is recorded. */
function slow(reached: string[]) {
  return watched(store, (call, perform) => {
    const verifiedAt = call.method === "replace" && JSON.parse(`${call.args[0]}`).lastVerification?.at;
    if (verifiedAt && !reached.includes(call.store.location))
      travel(reached.push(call.store.location) && hourMs);
    return perform();
  });
}

test("copies before it expires, and the replica keeps by its own rules", async () => {
  const tips = [await a.push(), await a.push(), await a.push()];
  const { status, counts } = await run({ ...keepOne(), PACKVAULT_REPLICA_KEEP_LAST: "3" });
  expect({ status, ...counts }).toMatchObject({ status: "ok", verified: 3, copied: 3, expired: 4 });
  expect([await a.kept(), await a.kept(replica)]).toEqual([[4], [2, 3, 4]]);
  expect([await a.restored(), await a.restored(replica, 2)]).toEqual([tips[2], tips[0]]);
  expect((await run(keepOne())).counts).toMatchObject({ verified: 0, copied: 0, expired: 0 });
});

test("while the copy fails, it sweeps and expires nothing", async () => {
  const tip = await a.push();
  await a.push();
  const orphan = a.orphan();
  rmSync(replica.location, { recursive: true });
  writeFileSync(replica.location, "not a directory");
  const failed = await run(keepOne());
  expect(failed.archives[0]).toMatchObject({ status: "failed", expired: [], errors: [{ step: "copy" }] });
  expect([failed.status, existsSync(orphan)]).toEqual(["failed", false]);
  rmSync(replica.location);
  expect((await run(keepOne())).archives[0]).toMatchObject({ status: "ok", expired: [1, 2] });
  expect(await a.restored(replica, 2)).toBe(tip);
});

test("a snapshot that is made after the copy does not expire before it is copied", async () => {
  await run(keepOne());
  await a.push();
  let tips;
  const racing = watched(store, async (call, perform) => {
    const result = await perform();
    const isNoted = call.method === "replace" && call.store.location.endsWith("a.git");
    if (isNoted && !tips) tips = [await a.push(), await a.push()];
    return result;
  });
  await run(keepOne(), { store: racing });
  await run(keepOne());
  expect(await a.restored(replica, 3)).toBe(tips[0]);
  expect(await a.kept()).toEqual([4]);
});

test("damage in the store and in the replica at once: both alert, and nothing is lost", async () => {
  await run(keepOne());
  for (const each of [a, b]) await each.push();
  const orphan = a.orphan(-5 * dayMs);
  const mends = [a.corrupt(), b.corrupt(replica)];
  // The original then has no pack to mend the copy with.
  await compact(b.url, { store });
  travel(7 * dayMs);
  const { alerts, archives } = await run({ PACKVAULT_REPLICA: replica.location }, { jobs: 1 });
  expect(archives.map(({ status }) => status)).toEqual(["damaged", "damaged", "ok"]);
  expect(alerts.map(({ advice }) => advice.split("--store ")[1]).sort()).toEqual(
    [store.location, replica.location].sort(),
  );

  // Known damage fails each run, although it is not verified again for a day.
  const next = await run(keepOne());
  expect(next).toMatchObject({ status: "failed", alerts: [], counts: { damaged: 2, expired: 0 } });
  expect([existsSync(orphan), await a.kept(replica)]).toEqual([true, [1]]);
  await a.restored(replica);

  for (const mend of mends) mend();
  travel(dayMs);
  await run(keepOne());
  expect((await run(keepOne())).status).toBe("ok");
  expect([await a.kept(), await b.kept()]).toEqual([[2], [2]]);
});

test("damage that the copy meets is verified and reported at once", async () => {
  await run(keepOne());
  await a.push();
  a.corrupt();
  const { alerts, archives } = await run(keepOne());
  expect(archives[0]).toMatchObject({ verification: "damaged", expired: [], replica: { copy: "failed" } });
  expect(alerts).toMatchObject([{ kind: "damage", repository: a.url }]);
});

test("runs with a time limit reach every archive, and still report known damage", async () => {
  const reached = [];
  const limited = () => run({}, { store: slow(reached), jobs: 1, deadlineMs: Date.now() + hourMs / 2 });
  for (let runs = 1; runs <= 3; runs++) {
    expect((await limited()).status).toBe("partial");
    expect(reached).toHaveLength(runs);
  }
  c.corrupt();
  await verifyAll(undefined, { store });
  expect(await run({}, { deadlineMs: 0 })).toMatchObject({
    status: "failed",
    counts: { damaged: 1, partial: 2 },
  });
});

test("an archive that does not fit in its share of the disk is verified alone", async () => {
  let refusals = 0;
  const small = watched(store, (call, perform) => {
    const isPack = call.method === "stream" && call.store.location.endsWith("b.git");
    if (isPack && refusals++ === 0) throw new PackvaultError("too-large", "injected");
    return perform();
  });
  expect(await run({}, { store: small })).toMatchObject({ status: "ok", counts: { verified: 3 } });
  expect(refusals).toBeGreaterThan(1);
});

test("a name reaches the replica, and neither it nor a failure counts as an archive", async () => {
  await addHolder(
    store,
    "example.com/renamed.git",
    { archive: a.key, since: new Date().toISOString() },
    undefined,
  );
  await recordFailure(store, "https://example.com/never", new Error("nothing is stored"));
  const { status, archives } = await run(keepOne());
  expect([status, archives.length]).toEqual(["ok", 3]);
  expect(await replica.folders("example.com/")).toEqual(["renamed.git"]);
  expect((await verifyAll(undefined, { store })).archives).toHaveLength(3);
});

test("a store without archives is an error", async () => {
  const empty = await openStore(join(tempDir(), "mistyped"));
  await expect(run({}, { store: empty })).rejects.toMatchObject({ code: "not-found" });
  await recordFailure(empty, "https://example.com/never", new Error("nothing is stored"));
  await expect(run({}, { store: empty })).rejects.toMatchObject({ code: "not-found" });
});

test("verify --all with a time limit comes to an end, and then starts afresh", async () => {
  const reached = [];
  const limited = () =>
    verifyAll(undefined, { store: slow(reached), jobs: 1, deadlineMs: Date.now() + hourMs / 2 });
  const results = [await limited(), await limited(), await limited(), await limited()];
  expect(results.map(({ status, verifiedEarlier }) => [status, verifiedEarlier])).toEqual([
    ["partial", 0],
    ["partial", 1],
    ["ok", 2],
    ["ok", 0],
  ]);
});

test("a lack of progress is a failure only for an archive that had most of the time", async () => {
  const { failed, skipped } = await eachArchive(
    undefined,
    { store, jobs: 1, deadlineMs: Date.now() + hourMs },
    () => {
      travel(0.55 * hourMs);
      throw new PackvaultError("no-progress", "injected");
    },
  );
  expect([failed, skipped].map((list) => list.map(({ repository }) => repository))).toEqual([
    [a.url],
    [b.url, c.url],
  ]);
});

test("an error outside the steps fails the run, after the other archives have had their turn", async () => {
  const seen = [];
  const onOutcome = ({ repository }) => {
    if (seen.push(repository) === 1) throw new Error("unforeseen");
  };
  await expect(run({}, { onOutcome })).rejects.toThrow("unforeseen");
  expect(seen).toHaveLength(3);
});
