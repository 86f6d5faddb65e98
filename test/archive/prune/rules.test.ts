import { expiryKeeping, isExpired } from "../../../lib/archive/log/expiry.ts";
import { history } from "../../../lib/archive/history.ts";
import { prune, runPrune } from "../../../lib/archive/prune.ts";
import { keptByRules } from "../../../lib/archive/prune/rules.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { applyRetention } from "../../../lib/fleet/upkeep/retention.ts";
import { archiveKey } from "../../../lib/archive/log/location.ts";
import { Random } from "../../support/random.ts";
import { ArchiveSetup, dayMs, inDays } from "../support/archive-setup.ts";

const times = [
  "2024-12-29T23:59:59Z", // A Sunday
  "2024-12-30T00:00:00Z",
  "2024-12-31T12:00:00Z",
  "2025-01-01T08:00:00Z",
  "2025-01-01T09:00:00Z",
  "2025-01-20T10:00:00Z",
  "2025-03-02T10:00:00Z", // A Sunday
  "2025-03-03T10:00:00Z",
  "2025-03-03T11:00:00Z",
];
const dated = (changes = {}) =>
  times.map((time, nth) => ({ number: nth + 1, time, ...changes[nth + 1] })).reverse();

test.each([
  [{}, [1, 2, 3, 4, 5, 6, 7, 8, 9]],
  [{ keepDaily: 3 }, [6, 7, 9]],
  [{ keepWeekly: 5 }, [1, 5, 6, 7, 9]],
  [{ keepMonthly: 2 }, [6, 9]],
  [{ keepMonthly: 3 }, [3, 6, 9]],
  [{ keepYearly: 2 }, [3, 9]],
  // With fewer periods than its count, a rule keeps the oldest snapshot too.
  [{ keepYearly: 3 }, [1, 3, 9]],
  [{ keepDaily: Infinity }, [1, 2, 3, 5, 6, 7, 9]],
  [{ keepLast: 2, keepMonthly: 3 }, [3, 6, 8, 9]],
  [{ keepWithinMs: 2 * dayMs, keepYearly: 2 }, [3, 6, 7, 8, 9]],
])("the rules %j keep %j", (rules, kept) => {
  expect([...keptByRules(dated(), rules, new Date("2025-03-04T00:00:00Z"))].sort()).toEqual(kept);
});

test.each(["isLost", "isOutOfOrder", "isRecovered"])("a snapshot that %s stands for no period", (field) => {
  const kept = keptByRules(dated({ 3: { [field]: true } }), { keepYearly: 2 }, new Date());
  expect([...kept].sort()).toEqual([2, 9]);
});

test("any series of prunes leaves exactly the kept snapshots unexpired, in fewer ranges than those", () => {
  const random = new Random(1);
  for (let round = 0; round < 200; round++) {
    const all = Array.from({ length: 40 }, (_, nth) => nth + 1).filter(() => random.chance(0.7));
    let [kept, expiry] = [all, { keptFrom: 1 }];
    while (kept.length > 1) {
      const gone = kept.slice(0, -1).filter(() => random.chance(0.3));
      kept = kept.filter((number) => !gone.includes(number));
      expiry = expiryKeeping(expiry, kept, gone);
      expect(all.filter((number) => !isExpired(expiry, number))).toEqual(kept);
      expect(expiry.expired?.length ?? 0).toBeLessThan(kept.length);
    }
  }
});

test("scattered snapshots expire, and a time in between names the nearest that are kept", async () => {
  const setup = await ArchiveSetup.start();
  const snapshots = [];
  for (const time of times)
    snapshots.push(await setup.advance({ parents: [] }, { now: () => new Date(time) }));
  expect(await prune(setup.url, { ...setup.options, keepMonthly: 3, graceMs: 0 })).toMatchObject({
    expired: [1, 2, 4, 5, 7, 8],
    kept: 3,
  });
  expect(setup.json("manifest.json").format).toBe(2);
  const listed = (await history(setup.url, setup.options)).snapshots.reverse();
  for (const [nth, { at, id, shown }] of snapshots.entries()) {
    const isKept = nth % 3 === 2;
    expect([listed[nth].expired, setup.holds(id)]).toEqual([!isKept, isKept]);
    if (isKept) await setup.expectRestores(shown, new Date(times[nth]));
    else await expect(setup.restore({ at })).rejects.toThrow(`snapshot ${at} has expired`);
  }
  await expect(setup.restore({ at: new Date("2025-01-10") })).rejects.toThrow(
    "snapshot 5 has expired. The nearest that are kept are 3 and 6.",
  );
  expect(await verify(setup.url, setup.options)).toMatchObject({ status: "ok", checked: { snapshots: 3 } });
  expect((await prune(setup.url, { ...setup.options, keepMonthly: 3 })).expired).toEqual([]);
});

test("no configured rule empties the archive of a repository that was wiped", async () => {
  const setup = await ArchiveSetup.start();
  const [, last] = await setup.advanceBy(2);
  await setup.advance({ ref: "refs/pull/1/head", parents: [] });
  setup.source.git("update-ref", "-d", "refs/heads/main");
  await setup.archive();
  setup.source.git("update-ref", "-d", "refs/pull/1/head");
  await setup.archive();
  const options = { ...setup.options, now: inDays(999), graceMs: 0 };
  expect((await applyRetention(archiveKey(setup.url), { keepLast: 1 }, options)).expired).toEqual([1, 2]);
  expect((await setup.restore({ at: 3 })).shown.refs).toContain(`${last.id} refs/heads/main`);
});

test.each([
  ["rewrite", (source) => source.commit({ parents: [] })],
  ["mass deletion", (source) => ["a", "b", "c"].forEach((name) => source.git("branch", "-D", name))],
])("automatic retention holds the snapshot before a %s for 30 days", async (_, attack) => {
  const setup = await ArchiveSetup.start();
  await setup.advance();
  for (const name of ["a", "b", "c"]) setup.source.git("branch", name, "main");
  const good = await setup.advance();
  attack(setup.source);
  await setup.archive({ now: inDays(10) });
  await setup.advanceBy(3, {}, { now: inDays(10) });
  // The archive turns shallow, which must not change what the earlier changes count as.
  await setup.advance({}, { now: inDays(10), depth: 1 });
  setup.takeAway("status.json");
  const apply = (days) =>
    applyRetention(archiveKey(setup.url), { keepLast: 2 }, { ...setup.options, now: inDays(days) });
  expect((await apply(11)).expired).toEqual([1, 3, 4, 5]);
  expect((await apply(40)).expired).toEqual([]);
  await setup.expectRestores(good.shown, good.at);
  expect((await apply(41)).expired).toEqual([good.at]);
});

const shallowSeeds = Array.from(
  { length: 2 * Number(process.env.PACKVAULT_TEST_FUZZ ?? 1) },
  (_, nth) => nth,
);
test.each(shallowSeeds)(
  "scattered prunes of a shallow archive lose no kept snapshot (seed %i)",
  async (seed) => {
    const random = new Random(seed);
    const setup = await ArchiveSetup.start();
    const ids = setup.source.commitAll([{}, {}, {}]);
    let kept = [];
    for (let round = 0; round < 3; round++) {
      for (let nth = 0; nth < 3; nth++) {
        if (random.chance(0.3)) ids.push(setup.source.commit());
        const commit = random.chance(0.3) ? { ref: "refs/heads/topic", parents: [random.pick(ids)] } : {};
        kept.push(await setup.advance(commit, { depth: 1 + random.int(3) }));
        ids.push(kept.at(-1).id);
      }
      kept = kept.filter((each) => each === kept.at(-1) || random.chance(0.4));
      const holds = async () => (number) => kept.some(({ at }) => at === number);
      await runPrune(setup.url, { ...setup.options, keepLast: 1, graceMs: 0 }, holds);
      expect((await verify(setup.url, setup.options)).problems).toEqual([]);
      expect(setup.cloneOfCopy()).toEqual(kept.at(-1).shown);
    }
    for (const { shown, at } of kept) await setup.expectRestores(shown, at);
  },
);
