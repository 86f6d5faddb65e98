/** What upkeep, `prune` and `status` do when the replica is damaged, behind, lost, or the store itself. */
import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { forget } from "../../../lib/archive/forget.ts";
import { recordFailure } from "../../../lib/archive/log/status-file.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { loadSettings } from "../../../lib/fleet/config/settings.ts";
import { fleetStatus } from "../../../lib/fleet/health/status.ts";
import { maintain } from "../../../lib/fleet/jobs/maintain.ts";
import { copyAll } from "../../../lib/fleet/upkeep/copy-all.ts";
import { pruneByRules } from "../../../lib/fleet/upkeep/prune-all.ts";
import { tempDir } from "../../support/temp.ts";
import { Receiver } from "../support/receiver.ts";
import { dayMs, threeArchives, travel } from "./upkeep-setup.ts";

let store, replica, a, b, c, env, tips;
beforeEach(async () => {
  ({
    store,
    replica,
    archives: [a, b, c],
  } = await threeArchives());
  env = { PACKVAULT_KEEP_LAST: "1", PACKVAULT_REPLICA: replica.location };
  tips = [await a.push(), await a.push()];
  await copy();
});

const copy = () => copyAll(undefined, { store, to: replica });
const run = async (of = store) => maintain(await loadSettings({ env }), { store: of });
const prune = async (of = store, report?) =>
  pruneByRules(a.url, await loadSettings({ env }), { store: of, report });
const status = async () => fleetStatus(await loadSettings({ env }), { store, allowSpawn: true });
const remove = (of, { key }) => rmSync(of.at(key).location, { recursive: true });

test("nothing expires in the run that finds the copy damaged, and the next mends it", async () => {
  a.corrupt(replica);
  expect((await run()).archives[0]).toMatchObject({
    status: "damaged",
    replica: { verification: "damaged" },
  });
  expect(await a.kept()).toEqual([1, 2, 3]);
  expect((await run()).archives[0]).toMatchObject({ status: "ok", expired: [1, 2] });
  expect(await a.restored(replica, 2)).toBe(tips[0]);
});

test("copy fails for damage that it cannot mend, and prune then expires nothing", async () => {
  await compact(a.url, { store });
  a.corrupt(replica);
  await verify(a.url, { store: replica });
  await a.push();
  for (let tries = 0; tries < 2; tries++)
    expect(await copy()).toMatchObject({ status: "failed", failed: [{ error: { code: "damaged" } }] });
  const events = [];
  expect((await prune(store, (event) => events.push(event.message))).expired).toEqual([]);
  expect(events).toContain("No snapshot expires, since the copy in the replica is damaged");
});

test("prune expires only what was copied, with a stale status and a relative path", async () => {
  env.PACKVAULT_REPLICA = `./${relative(".", replica.location)}/`;
  const file = join(store.at(a.key).location, "status.json");
  const stale = readFileSync(file);
  await a.push();
  await a.push();
  writeFileSync(file, stale);
  await prune();
  expect(await a.kept()).toEqual([4, 5]);
});

test("prune expires nothing whose copy has gone", async () => {
  remove(replica, a);
  expect((await prune()).expired).toEqual([]);
});

test("only the configured replica has the replica's rules", async () => {
  env.PACKVAULT_REPLICA_KEEP_LAST = "2";
  expect(await run(replica)).toMatchObject({ status: "ok", counts: { copied: 0, verified: 3 } });
  await prune(replica);
  expect(await a.kept(replica)).toEqual([2, 3]);

  // After a failover, the former replica is the store.
  Object.assign(env, {
    PACKVAULT_REPLICA: tempDir(),
    PACKVAULT_KEEP_LAST: "2",
    PACKVAULT_REPLICA_KEEP_LAST: "1",
  });
  await prune(replica);
  expect((await run(replica)).status).toBe("ok");
  expect(await a.restored(replica, 2)).toBe(tips[0]);
});

test("a copy that was forgotten is behind, and gets the latest snapshot again", async () => {
  await forget(a.url, { store: replica, graceMs: 0 });
  expect((await status()).replica.counts).toMatchObject({ current: 2, behind: 1 });
  expect((await copy()).archives[0]).toMatchObject({ status: "copied", snapshots: 1 });
  expect([await a.restored(replica), await a.restored(replica, 3)]).toEqual([tips[1], tips[1]]);
  expect((await verify(a.url, { store: replica })).status).toBe("ok");
  expect((await copy()).archives[0].status).toBe("unchanged");
});

test("each loss of a copy raises one alert, and nothing expires in that run", async () => {
  const chat = await Receiver.start();
  try {
    Object.assign(env, chat.env);
    for (const kept of [[1, 2, 3], [3]]) {
      remove(replica, a);
      expect(await run()).toMatchObject({
        status: "failed",
        alerts: [{ kind: "damage", repository: a.url }],
      });
      expect([await a.kept(), await a.restored(replica)]).toEqual([kept, tips[1]]);
      expect(await run()).toMatchObject({ status: "ok", alerts: [] });
      expect(chat.take()).toEqual([expect.stringContaining("missing from the replica")]);
    }
  } finally {
    await chat.close();
  }
});

test("a copy whose original has gone is reported, verified and never pruned, until it is moved", async () => {
  env.PACKVAULT_REPLICA_KEEP_LAST = "1";
  for (const each of [a, b, c]) remove(store, each);
  expect((await run()).alerts).toHaveLength(3);
  await recordFailure(store, a.url, new Error("a later run failed"));
  b.corrupt(replica);
  travel(8 * dayMs);
  const lost = { step: "verify", message: expect.stringContaining("missing from the store") };
  expect((await run()).archives).toMatchObject([
    { repository: a.url, status: "failed", errors: [lost], replica: { verification: "ok" } },
    { status: "damaged", errors: [lost], replica: { verification: "damaged" } },
    { status: "failed" },
  ]);
  expect((await status()).replica).toMatchObject({
    ok: false,
    lostOriginals: [{ repository: a.url }, {}, {}],
  });
  expect(await a.kept(replica)).toEqual([1, 2, 3]);

  // As the advice says, one is moved back and the others are deleted.
  remove(store, a);
  renameSync(replica.at(a.key).location, store.at(a.key).location);
  for (const each of [b, c]) remove(replica, each);
  expect(await a.restored(store, 2)).toBe(tips[0]);
  const tip = await a.push();
  expect([(await run()).status, (await status()).ok]).toEqual(["ok", true]);
  expect(await a.restored(replica)).toBe(tip);
});
