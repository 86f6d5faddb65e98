/**
 * Checks what must hold after every round. It works on a copy, so the next round starts from the unrepaired
 * archive.
 */
import assert from "node:assert/strict";
import { archive } from "../../../lib/archive/archive.ts";
import { history } from "../../../lib/archive/history.ts";
import { entryKey } from "../../../lib/archive/log/keys.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { sweep } from "../../../lib/archive/sweep.ts";
import { verify } from "../../../lib/archive/verify.ts";
import type { Random } from "../../support/random.ts";
import { followsFromCheckpoint } from "./damage.ts";
import { MemoryStore } from "./memory-store.ts";
import type { Setup } from "./round.ts";
import { dayMs, type Scenario } from "./scenario.ts";

export class Invariants {
  private readonly scenario: Scenario;
  private readonly options;

  constructor(
    private readonly setup: Setup,
    scenario: Scenario,
    private readonly random: Random,
  ) {
    this.scenario = scenario.copy();
    const now = () => new Date(this.scenario.nowMs);
    const store = new MemoryStore(this.scenario.files, now);
    this.options = { ...scenario.settings, store, now, scratchDir: setup.scratchDir, retryDelayMs: 0 };
  }

  /** `before` is what the files could supply when the round began. */
  async assertAll(before: Set<string>) {
    try {
      await this.check(before);
    } catch (error) {
      throw Object.assign(error, { log: describeLog(this.scenario) });
    }
  }

  private async check(before: Set<string>) {
    const { scenario, setup } = this;
    const available = this.assertNothingDestroyed(before);
    if (!scenario.isDamaged) await this.assertAllRestore();
    else {
      await this.assertNoFalseSuccess();
      if (this.random.chance(0.5)) await this.sweepUnrepaired(available);
      await this.assertRepairSaves(available);
    }
    setup.source.current++;
    await this.assertRecovers();
    this.assertNothingDestroyed(available);
  }

  /** Whatever a kept snapshot needs, and was stored before, is stored still. */
  private assertNothingDestroyed(before: Set<string>) {
    const { scenario, setup } = this;
    const available = setup.checker.objectsStoredIn(scenario.files);
    const versions = [
      ...scenario.kept.map(({ version }) => version),
      ...(scenario.keptFrom === 1 && scenario.expired.size === 0 ? scenario.forgotten : []),
    ];
    const needed = [
      ...versions.flatMap((version) => setup.source.versions[version].objects),
      ...scenario.kept.flatMap(({ lfs }) => lfs),
    ];
    for (const id of needed)
      assert(available.has(id) || !before.has(id), `the last copy of ${id} was destroyed`);
    return available;
  }

  private async assertAllRestore() {
    const { scenario, setup, options } = this;
    // A first run may have died before its first entry.
    if (scenario.entries.size === 0) return assert.deepEqual(scenario.acknowledged, []);
    const { snapshots } = await history(setup.source.url, options);
    const restored = [];
    for (const { snapshot, changes } of snapshots.filter(({ expired }) => !expired).reverse()) {
      const found = await this.restore(snapshot);
      const step = changes.some(({ ref }) => ref.startsWith("refs/lost-found/")) ? 0 : 1;
      assert(
        found.version >= (restored.at(-1)?.version ?? -1) + step,
        `snapshot ${snapshot} went back in time`,
      );
      restored.push(found);
    }
    for (const { snapshot, lfs } of scenario.kept) {
      const found = restored.find((each) => each.snapshot === snapshot);
      assert(found, `snapshot ${snapshot} was acknowledged, and is not in the log`);
      for (const oid of lfs)
        assert(found.lfs.includes(oid), `snapshot ${snapshot} has lost LFS object ${oid}`);
    }
    // Whatever other clocks said, a snapshot that was dated right is found by its time.
    const storedAt = ({ snapshot }) => scenario.files.get(scenario.prefix + entryKey(snapshot)).modified;
    const some = this.random.pick(
      snapshots.filter((each) => !each.expired && each.time === storedAt(each).toISOString()),
    );
    if (some)
      assert.equal(
        (await this.restore(storedAt(some))).snapshot,
        some.snapshot,
        `${some.time} finds another snapshot`,
      );
  }

  /** Before a repair, a restore may refuse, but it must not give the wrong thing. */
  private async assertNoFalseSuccess() {
    await this.restore(undefined).catch(ignoreRefusal);
    const some = this.random.pick(this.scenario.kept);
    if (some) await this.restore(some.snapshot).catch(ignoreRefusal);
  }

  private async sweepUnrepaired(available: Set<string>) {
    this.scenario.nowMs += 2 * dayMs;
    await sweep(this.setup.source.url, this.options).catch(ignoreRefusal);
    this.assertNothingDestroyed(available);
  }

  /** With the source gone, a repair must save each snapshot whose refs and objects are still stored. */
  private async assertRepairSaves(available: Set<string>) {
    const { scenario, setup, options } = this;
    const inManifest = scenario.snapshotInManifest;
    const isSavable = ({ snapshot, version }) =>
      setup.source.versions[version].objects.every((id) => available.has(id)) &&
      (!scenario.unrecoverable.has(snapshot) ||
        snapshot === inManifest ||
        followsFromCheckpoint(scenario, snapshot));
    const savable = scenario.kept.filter(isSavable);
    setup.source.isGone = true;
    const { lostSnapshots = [] } = (await repair(setup.source.url, options).catch(ignoreNotFound)) ?? {};
    setup.source.isGone = false;
    await this.restore(undefined).catch(ignoreRefusal);
    for (const each of new Map(scenario.kept.map((kept) => [kept.snapshot, kept])).values()) {
      const { snapshot, lfs } = each;
      if (lostSnapshots.includes(snapshot)) {
        assert(!savable.includes(each), `snapshot ${snapshot} was given up, though it could be saved`);
        await assert.rejects(this.restore(snapshot), { code: "damaged" });
        continue;
      }
      const found = await this.restore(snapshot);
      for (const oid of found.version < 0 ? [] : lfs.filter((oid) => available.has(oid)))
        assert(
          found.lfs.includes(oid) || found.isInferred,
          `snapshot ${snapshot} lacks LFS object ${oid}, which is stored`,
        );
    }
  }

  /** The next run must set right whatever a fault left, and a sweep must then leave only what may be needed. */
  private async assertRecovers() {
    const { scenario, setup, options } = this;
    const { source, checker } = setup;
    scenario.nowMs += 2 * dayMs;
    const { snapshot } = await archive(source.url, options);
    const lfs = options.lfs
      ? source.versions[source.current].lfs.filter((oid) => oid !== source.neverUploaded)
      : [];
    scenario.acknowledged.push({ snapshot, version: source.current, lfs: [] });
    scenario.nowMs += 2 * dayMs;
    const { unaccounted, waiting } = await sweep(source.url, options);
    assert.deepEqual((await verify(source.url, options)).problems, []);
    const latest = await this.restore(undefined);
    assert.equal(latest.snapshot, snapshot);
    const stored = checker.objectsStoredIn(scenario.files);
    // An object that came back into use during a sweep is stored at once, and recorded a grace period later.
    for (const oid of lfs)
      assert(latest.lfs.includes(oid) && stored.has(oid), `LFS object ${oid} was not stored`);

    const live = JSON.parse(scenario.files.get(`${scenario.prefix}manifest.json`).data.toString()).packs.map(
      ({ name }) => name,
    );
    const isLive = (key) => live.some((name) => key.includes(name));
    const archived = checker.objectsStoredIn(new Map([...scenario.files].filter(([key]) => isLive(key))));
    for (const [path, file] of scenario.files) {
      const key = path.slice(scenario.prefix.length);
      if (!key.startsWith("objects/pack/pack-") || isLive(key) || waiting.includes(key)) continue;
      assert(unaccounted.includes(key), `${key} was left, and not reported`);
      const ids = [...checker.objectsStoredIn(new Map([[key, file]]))];
      assert(
        ids.length === 0 || ids.some((id) => !archived.has(id)),
        `${key} was left, though it holds nothing of its own`,
      );
    }
  }

  /** Restores a snapshot, and checks it against what its run saw. */
  private async restore(at: number | Date | undefined) {
    const { scenario, setup, options } = this;
    const found = await setup.checker.restore(at, options);
    assertRightRestore(scenario, at, found);
    return found;
  }
}

/** Asserts that a restore gave the right snapshot, with the refs and HEAD that its run saw. */
export function assertRightRestore(
  scenario: Scenario,
  at,
  { snapshot, version, isHeadRight, isInferred },
  acknowledged = scenario.acknowledged,
) {
  const latest = Math.max(0, ...acknowledged.map((each) => each.snapshot));
  assert(
    at !== undefined || snapshot >= latest,
    `snapshot ${snapshot} passed for the latest, which is ${latest}`,
  );
  const seen = acknowledged.find((each) => each.snapshot === snapshot);
  if (isInferred || (!seen && scenario.areRefsInDoubt)) return;
  // With no snapshot before it, one that a repair makes of unaccounted packs has none of the source's refs.
  if (!seen && version < 0 && scenario.acknowledged.every((each) => each.snapshot > snapshot)) return;
  assert(version >= 0, `snapshot ${snapshot} is no state that the source ever had`);
  assert(isHeadRight || scenario.isHeadInDoubt, `snapshot ${snapshot} has the wrong HEAD`);
  assert(!seen || seen.version === version, `snapshot ${snapshot} is not what its run saw`);
}

/** Ignores the errors with which the library may refuse a damaged or absent archive. */
function ignoreRefusal(error) {
  if (!["damaged", "not-found"].includes(error.code)) throw error;
}

function ignoreNotFound(error) {
  if (error.code !== "not-found") throw error;
}

function describeLog({ entries }: Scenario) {
  return [...entries].map(([number, { kind, lost, keptFrom, refs = {}, checkpoint }]) =>
    JSON.stringify([
      number,
      kind,
      Object.keys(refs).join(" "),
      { lost, keptFrom, latest: checkpoint?.snapshot?.number },
    ]),
  );
}
