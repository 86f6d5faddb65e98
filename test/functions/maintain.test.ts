import { cpSync, existsSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { handler } from "../../functions/maintain.ts";
import { archive } from "../../lib/archive/archive.ts";
import { archiveKey } from "../../lib/archive/log/location.ts";
import { readStatus, recordFailure } from "../../lib/archive/log/status-file.ts";
import { loadSettings } from "../../lib/fleet/config/settings.ts";
import { Lap } from "../../lib/fleet/jobs/maintain-lap.ts";
import { upkeepContext } from "../../lib/fleet/upkeep/context.ts";
import { openStore } from "../../lib/store/open.ts";
import { FakeAws } from "../fleet/support/fake-aws.ts";
import { skipAhead } from "../fleet/support/settings.ts";
import { TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { invoke } from "./support/invoke.ts";

const dayMs = 24 * 3600_000;
const [parent, pristine] = [tempDir(), tempDir()];
const sources = ["a", "b", "c"].map((name) => join(parent, `${name}.git`));
let aws: FakeAws;
let store;
let archives: { source: string; location: string }[];

beforeAll(async () => {
  aws = await FakeAws.start();
  for (const source of sources) {
    new TestRepository(source).commit();
    await archive(source, { store: await openStore(pristine), allowSpawn: true });
  }
});
afterAll(() => aws.close());
beforeEach(async () => {
  aws.reset();
  store = await openStore(tempDir());
  cpSync(pristine, store.location, { recursive: true });
  archives = sources.map((source) => ({ source, location: store.at(archiveKey(source)).location }));
});

const run = (env = {}) =>
  invoke(
    handler,
    {},
    { ...aws.env, PACKVAULT_STORE: store.location, PACKVAULT_ALARM_TOPIC: aws.topic, ...env },
  );
const evidence = async ({ source }) => (await readStatus(store, source)).lastVerification;
const packDir = ({ location }) => join(location, "objects/pack");

function orphanIn(archived, ageMs: number) {
  const path = join(packDir(archived), `pack-${ageMs.toString(16).padStart(40, "0")}.pack`);
  writeFileSync(path, "left by a killed run");
  utimesSync(path, new Date(), new Date(Date.now() - ageMs));
  return path;
}

function corrupt(archived) {
  const path = join(
    packDir(archived),
    readdirSync(packDir(archived)).find((name) => name.endsWith(".pack")),
  );
  const bytes = readFileSync(path);
  bytes[20] ^= 1;
  writeFileSync(path, bytes);
}

test("verifies every archive, records the date, and comes back when that is old", async () => {
  await recordFailure(store, "https://example.com/never/archived", new Error("nothing is stored"));
  const { result, metrics } = await run();
  expect(result).toMatchObject({ status: "finished", verified: 3, damaged: 0, failed: 0 });
  expect(metrics).toMatchObject({ Verified: 3, MaintainRuns: 1 });
  expect(await evidence(archives[0])).toMatchObject({ ok: true, quick: false, at: expect.any(String) });
  expect((await run()).result.verified).toBe(0);
  skipAhead(7 * dayMs);
  expect((await run()).result.verified).toBe(3);
});

test("alarms on damage, names the remedy, deletes nothing there, and goes on", async () => {
  corrupt(archives[0]);
  const orphan = orphanIn(archives[0], 3 * dayMs);
  expect((await run()).metrics).toMatchObject({ Damaged: 1, Verified: 2 });
  expect(aws.published).toMatchObject([
    { Message: expect.stringContaining(`packvault repair ${archives[0].source}`) },
  ]);
  expect([(await evidence(archives[0])).ok, existsSync(orphan)]).toEqual([false, true]);
  skipAhead(dayMs);
  expect((await run()).result).toMatchObject({ damaged: 1, verified: 0 });
});

test("an archive that has lost its whole log is damaged", async () => {
  for (const name of ["log", "manifest.json"]) rmSync(join(archives[1].location, name), { recursive: true });
  expect((await run()).result).toMatchObject({ damaged: 1, verified: 2 });
  expect((await evidence(archives[1])).ok).toBe(false);
});

test("sweeps what is past the grace period, also between verifications", async () => {
  const [old, young] = [orphanIn(archives[0], 3 * dayMs), orphanIn(archives[0], 1000)];
  expect((await run()).metrics.SweptBytes).toBe(20);
  expect([old, young].map(existsSync)).toEqual([false, true]);
  const later = orphanIn(archives[1], 3 * dayMs);
  skipAhead(dayMs);
  expect((await run()).result.verified).toBe(0);
  expect(existsSync(later)).toBe(false);
});

test("resumes where the time ran out", async () => {
  const settings = await loadSettings({ env: { PACKVAULT_VERIFY_EVERY: "0" } });
  const verified = [];
  const monitor = {
    measure() {},
    log(_level, message, { repository }) {
      if (message === "verified") skipAhead(verified.push(repository) && 60_000);
    },
  };
  const statuses = [];
  for (let runs = 0; runs < 4; runs++) {
    statuses.push(
      (await new Lap(upkeepContext({ settings, store, monitor, deadlineMs: Date.now() + 60_000 })).run())
        .status,
    );
  }
  expect(verified).toEqual([0, 1, 2, 0].map((nth) => archives[nth].source));
  expect(statuses).toEqual(["partial", "partial", "finished", "partial"]);
});

test("passes over an archive that keeps killing the function, and alarms", async () => {
  const lap = { startedAt: new Date(Date.now() - dayMs), next: archiveKey(archives[1].source), tries: 2 };
  await store.write("_maintain.json", Buffer.from(JSON.stringify(lap)));
  const { metrics, logs } = await run();
  expect(metrics).toMatchObject({ MaintainFailures: 1, Verified: 1 });
  expect(metrics.LapAge).toBeGreaterThanOrEqual(86_400);
  expect(logs[0]).toMatchObject({
    repository: archives[1].source,
    message: expect.stringContaining("Raise"),
  });
});

test("a spoilt bookmark only starts a new lap", async () => {
  await store.write("_maintain.json", Buffer.from("{"));
  expect((await run()).result.verified).toBe(3);
});
