import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { compact } from "../../../lib/archive/compact.ts";
import { history } from "../../../lib/archive/history.ts";
import { decodeEntry, decodeManifest, encodeDocument } from "../../../lib/archive/log/document.ts";
import { entryKey } from "../../../lib/archive/log/keys.ts";
import { prune } from "../../../lib/archive/prune.ts";
import { repair } from "../../../lib/archive/repair.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { fleetAt } from "../../../lib/archive/restore/fleet-at.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { DirectoryStore } from "../../../lib/store/directory.ts";
import { fsck, refsOf } from "../../support/git.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";
import { ArchiveSetup } from "../support/archive-setup.ts";
import { MetadataSetup } from "../support/metadata-setup.ts";
import { Pusher } from "../support/pushes.ts";

// These archives are frozen. If a test of them fails, mend the code or add a migration.
const frozen = "test/fixtures/format-1";
const expectedIn = (fixture) => JSON.parse(readFileSync(`test/fixtures/${fixture}/expected.json`, "utf8"));

function thaw(fixture, key) {
  const dir = tempDir();
  cpSync(`test/fixtures/${fixture}`, dir, { recursive: true });
  return { name: { key }, options: { store: new DirectoryStore(dir) }, path: (file) => join(dir, key, file) };
}

async function shownAt({ name, options }, at) {
  const dir = join(tempDir(), "restored.git");
  expect((await restore(name, dir, { ...options, at })).gaps).toEqual([]);
  fsck(dir);
  return refsOf(dir);
}

async function everySnapshot(thawed) {
  const restored = {};
  for (const { snapshot, expired } of (await history(thawed.name, thawed.options)).snapshots)
    if (!expired) restored[snapshot] = await shownAt(thawed, snapshot);
  return restored;
}

const clockKey = "_local/srv/git/clock.git";
const copiedKey = "_local/srv/git/copied.git";
const ownerKey = "127.0.0.1_38227/acme";
const metadataKey = "example.com/acme/web@metadata.git";
const pushesKey = "example.com/pushes.git";

describe.each([
  ["format-1", "example.com/sha1.git", expectedIn("format-1").sha1],
  ["format-1", "example.com/sha256-shallow.git", expectedIn("format-1")["sha256-shallow"]],
  // Two entries of format 1, the second dated a year ahead, and then three of format 2.
  ["format-2", clockKey, expectedIn("format-2")[clockKey]],
  // Two entries of format 1, then a burst, a late push, an unserved one, and a run that stopped after a push.
  ["format-2", pushesKey, expectedIn("format-2")[pushesKey]],
  // A copy. Its second snapshot was purged there, so the next two are in entries with higher numbers.
  ["format-2", copiedKey, expectedIn("format-2")[copiedKey]],
  // A comment of snapshot 2 was purged, which rewrote the history as snapshot 4. It has one LFS object.
  ["metadata", metadataKey, expectedIn("metadata")],
  // From Gitea: `lib` was renamed to `lib2`, and `web` was deleted and made again.
  ...["lib", "web", "web@5"]
    .map((name) => `${ownerKey}/${name}.git`)
    .map((key) => ["format-2", key, expectedIn("format-2")[key]]),
])("the frozen archive %s/%s", (fixture, key, expected) => {
  test("verifies", async () => {
    const { name, options } = thaw(fixture, key);
    expect(await verify(name, options)).toMatchObject({ status: "ok", brokenSnapshots: [] });
  });

  test.each([true, false])("restores every snapshot (with its manifest: %s)", async (hasManifest) => {
    const thawed = thaw(fixture, key);
    if (!hasManifest) rmSync(thawed.path("manifest.json"));
    expect(await everySnapshot(thawed)).toEqual(expected);
  });

  test("restores every snapshot once it is compacted", async () => {
    const thawed = thaw(fixture, key);
    await compact(thawed.name, thawed.options);
    expect(await everySnapshot(thawed)).toEqual(expected);
    expect((await verify(thawed.name, thawed.options)).problems).toEqual([]);
  });
});

test("in the frozen archive of format 2, a time finds the snapshots after the wrong clock", async () => {
  const shown = await shownAt(thaw("format-2", clockKey), new Date("2026-01-04T12:00:00Z"));
  expect(shown).toEqual(expectedIn("format-2")[clockKey][4]);
});

test("a rewrite of the frozen metadata archive's history reads its commits as they were written", async () => {
  const setup = new MetadataSetup(
    thaw("metadata", metadataKey).options.store,
    "https://example.com/acme/web.git",
  );
  await prune(setup.name, { store: setup.store, keepLast: 2 });
  await setup.write({ "labels/1.json": "{}" });
  const git = await setup.restored();
  expect(git("log", "--format=%cs %s", "main~").split("\n")).toEqual([
    "2026-01-05 0 added, 0 changed, 1 removed",
    "2026-01-03 0 added, 0 changed, 1 removed",
    "2026-01-02 1 added, 1 changed, 0 removed",
  ]);
});

test("in the frozen store, names lead to their archives, and a time gives the names and settings of then", async () => {
  const { options } = thaw("format-2", ownerKey);
  const owner = "http://127.0.0.1:38227/acme";
  expect((await history(`${owner}/lib2`, options)).location).toMatch(/\/lib\.git$/);
  expect((await history(`${owner}/web`, options)).location).toMatch(/\/web@5\.git$/);
  const membersAt = async (time: string) =>
    (await fleetAt(owner, { ...options, at: new Date(time) })).members.map(
      ({ name, profile }) => `${name.slice(ownerKey.length + 1)} ${profile.visibility}`,
    );
  expect(await membersAt("2026-12-29T06:19:45Z")).toEqual(["lib.git private", "web.git private"]);
  expect(await membersAt("2026-12-29T06:19:55Z")).toEqual(["lib2.git public"]);
});

test("the frozen archive of pushes names its pushers, and its latest snapshot is the last of a listing", async () => {
  const thawed = thaw("format-2", pushesKey);
  const { snapshots } = await history(thawed.name, thawed.options);
  expect(snapshots.map(({ pusher = "-" }) => pusher.at(-1)).join("")).toBe("1-1121--");
  expect(snapshots[1].unservedPushes).toMatchObject([{ ref: "refs/heads/gone", pusher: "pusher-2" }]);
  const expected = expectedIn("format-2")[pushesKey];
  expect(await shownAt(thawed, undefined)).toEqual(expected[7]);
  // Snapshot 6 is out of order, so its time gives the one before.
  for (const { snapshot, time } of snapshots)
    expect(await shownAt(thawed, new Date(time))).toEqual(expected[snapshot === 6 ? 5 : snapshot]);
});

test.each(
  [1, 2, 3, 4, 5, 6, 7, 8].flatMap((entry) => [
    [entry, true],
    [entry, false],
  ]),
)("the frozen archive of pushes can lose entry %i (with its manifest: %s)", async (entry, hasManifest) => {
  const thawed = thaw("format-2", pushesKey);
  rmSync(thawed.path(entryKey(entry)));
  if (!hasManifest) rmSync(thawed.path("manifest.json"));
  // A request for the source would meet a closed loopback port.
  await repair(thawed.name, {
    ...thawed.options,
    env: { http_proxy: "http://127.0.0.1:1" },
    retryDelayMs: 1,
  });
  const expected = expectedIn("format-2")[pushesKey];
  // Only the manifest has a second copy of the last entry's refs.
  for (const at of Object.keys(expected)
    .map(Number)
    .filter((each) => hasManifest || each < 8 || entry < 8))
    expect([at, await shownAt(thawed, at)]).toEqual([at, expected[at]]);
  expect(await shownAt(thawed, undefined)).toEqual(expected[7]);
});

test("an archive of format 1 takes pushes, and its log then holds both formats", async () => {
  const thawed = thaw("format-1", "example.com/sha1.git");
  const setup = await ArchiveSetup.start();
  cpSync(thawed.path(""), setup.dir, { recursive: true });
  const { entry } = setup.json("manifest.json");
  const forge = new Pusher(setup);
  setup.source.commit();
  const pushes = [forge.commit("ann"), forge.commit("eve", { parents: [] })];
  await setup.archive({ pushes });
  expect([entry, entry + 1].map((number) => setup.json(entryKey(number)).format)).toEqual([1, 2]);
  await forge.expectKept(pushes);
  for (const [at, shown] of Object.entries(expectedIn("format-1").sha1))
    await setup.expectRestores(shown, Number(at));
});

test("a repair regains the snapshots that a repair of format 1 wrote off between two lost entries", async () => {
  const thawed = thaw("written-off", "_local/srv/git/twice.git");
  await expect(shownAt(thawed, 3)).rejects.toMatchObject({ code: "damaged" });
  expect(await repair(thawed.name, thawed.options)).toMatchObject({ status: "repaired", lostSnapshots: [] });
  for (const [at, shown] of Object.entries(expectedIn("written-off")))
    expect(await shownAt(thawed, Number(at))).toEqual(shown);
});

test("a newer format is refused, with the remedy", async () => {
  const { name, options, path } = thaw("format-1", "example.com/sha1.git");
  writeFileSync(path("manifest.json"), '{"format": 3}');
  await expect(history(name, options)).rejects.toThrow(/format 3.*Upgrade packvault/);
});

describe.each([
  ["log/0000000002.json", decodeEntry],
  ["manifest.json", decodeManifest],
])("fuzzing %s", (key, decode) => {
  const bytes = readFileSync(join(frozen, "example.com/sha1.git", key));

  test("any cut or changed byte is refused", () => {
    const random = new Random(1);
    for (let round = 0; round < 300; round++) {
      const at = random.int(bytes.length);
      const changed =
        round % 2
          ? bytes.subarray(0, at)
          : Buffer.from(bytes).fill(bytes[at] ^ (1 + random.int(255)), at, at + 1);
      expect(() => decode(changed, key)).toThrow(PackvaultError);
    }
  });

  test("a wrong value under a right checksum is a typed error or harmless", async () => {
    const random = new Random(2);
    const values = [null, -1, 1e15, "", "../../escape", "a\nb", [], [null], {}, { "../escape": {} }, true];
    const { name, options, path } = thaw("format-1", "example.com/sha1.git");
    let refusals = 0;
    for (let round = 0; round < 60; round++) {
      const document = decode(bytes, key);
      let [holder, field] = [document, random.pick(Object.keys(document))];
      while (
        Object.keys(Object(holder[field])).length > 0 &&
        typeof holder[field] === "object" &&
        random.chance(0.7)
      ) {
        [holder, field] = [holder[field], random.pick(Object.keys(holder[field]))];
      }
      holder[field] = random.pick(values);
      writeFileSync(path(key), encodeDocument(document));
      for (const use of [
        () => restore(name, join(tempDir(), "r.git"), { ...options, at: 2 }),
        () => verify(name, { ...options, quick: true }),
      ]) {
        const error = await use().then(
          () => undefined,
          (thrown) => thrown,
        );
        if (error) refusals++;
        if (error) expect([field, error.message, error.code]).not.toContain("internal");
      }
    }
    expect(refusals).toBeLessThan(120);
  });
});
