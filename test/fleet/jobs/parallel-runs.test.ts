import { once } from "node:events";
import { join } from "node:path";
import { setImmediate, setTimeout } from "node:timers/promises";
import { restore } from "../../../lib/archive/restore.ts";
import { PackvaultError } from "../../../lib/base/errors.ts";
import { mapParallel } from "../../../lib/base/parallel.ts";
import { ParallelRuns } from "../../../lib/fleet/jobs/parallel-runs.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { usableMemoryBytes } from "../../../lib/pack/index/cpu-and-memory.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, refsOf, TestRepository } from "../../support/git.ts";
import { GitServer } from "../../support/git-server.ts";
import { Random } from "../../support/random.ts";
import { tempDir } from "../../support/temp.ts";
import { settingsOf } from "../support/settings.ts";

const maxScratch = 400_000;
let server: GitServer;

beforeEach(async () => (server = await GitServer.start()));
afterEach(() => server.close());

/** Syncs one repository for each list of commits, two at a time. Returns their names in the order they ended. */
async function syncAll(histories) {
  const sources = Object.entries(histories).map(([name, commits]) => {
    const source = new TestRepository();
    for (const files of commits) source.commit({ files });
    return { dir: source.dir, url: server.serve(source.dir, `acme/${name}.git`) };
  });
  const store = await openStore(tempDir());
  const settings = await settingsOf({ maxScratch, sources: sources.map(({ url }) => ({ url })) });
  const ended = [];
  const onOutcome = ({ repository, status }) => ended.push(`${/(\w+)\.git$/.exec(repository)[1]} ${status}`);
  const result = await sync(settings, { store, env: server.env, jobs: 2, onOutcome });
  for (const [nth, { url, dir }] of sources.entries()) {
    if (result.repositories[nth].status === "failed") continue;
    const { destination } = await restore(url, join(tempDir(), "restored.git"), { store });
    fsck(destination);
    expect(refsOf(destination)).toEqual(refsOf(dir));
  }
  return { result, ended };
}

const noise = (bytes, seed = 1) => new Random(seed).bytes(bytes);
const small = [{ a: "a" }];

test("the runs under way never have more than the memory and the scratch limit", async () => {
  const runs = new ParallelRuns(4, maxScratch);
  const random = new Random(1);
  const used = { memory: 0, disk: 0 };
  const most = { ...used };
  const start = (needsAll) => async (share) => {
    const { maxMemoryBytes = usableMemoryBytes(), maxScratchBytes = maxScratch } = share ?? {};
    most.memory = Math.max(most.memory, (used.memory += maxMemoryBytes));
    most.disk = Math.max(most.disk, (used.disk += maxScratchBytes));
    for (let turns = random.int(20); turns > 0; turns--) await setImmediate();
    used.memory -= maxMemoryBytes;
    used.disk -= maxScratchBytes;
    const failed = { status: "failed", error: new PackvaultError("too-large", "it is large") };
    return { outcome: needsAll && share ? failed : { status: "archived" }, alerts: [] };
  };
  const needs = Array.from({ length: 100 }, () => random.int(4) === 0);
  const ended = await mapParallel(needs, 4, (needsAll) => runs.run(start(needsAll)));
  expect(new Set(ended.map(({ outcome }) => outcome.status))).toEqual(new Set(["archived"]));
  expect(most).toEqual({ memory: usableMemoryBytes(), disk: maxScratch });
});

test("a history that is larger than its share is fetched in steps", async () => {
  const long = [1, 2, 3, 4, 5, 6].map((seed) => ({ [`file-${seed}`]: noise(50_000, seed) }));
  const { result } = await syncAll({ long, small });
  expect(result).toMatchObject({ status: "ok", counts: { archived: 2 } });
  expect(result.repositories[0].result.received.packs).toBeGreaterThan(1);
});

test("a file or an LFS object that is larger than its share is archived alone", async () => {
  const { text } = server.lfs.add(noise(250_000, 2));
  const { result, ended } = await syncAll({ file: [{ a: noise(250_000) }], lfs: [{ a: text }], small });
  expect(ended).toHaveLength(3);
  const received = { packs: 1, lfsObjects: 1 };
  expect(result.repositories[1].result).toMatchObject({ changes: [{}], gaps: [], received });
  expect(result).toMatchObject({ status: "ok", counts: { archived: 3, failed: 0 } });
});

test("a file that is larger than the whole disk fails once, and names the limit", async () => {
  const { result, ended } = await syncAll({ file: [{ a: noise(500_000) }], small });
  expect(ended).toEqual(["small archived", "file failed"]);
  expect(result.repositories[0].error.message).toMatch(/scratch disk \(390.6 KiB\)/);
});

test("the runs share their connections, and none is left open", async () => {
  const sockets = [];
  server.server.on("secureConnection", (socket) => sockets.push(once(socket, "close")));
  await syncAll({ a: small, b: small, c: small, d: small, e: small, f: small });
  expect(sockets.length).toBeLessThanOrEqual(2);
  expect(await Promise.race([Promise.all(sockets), setTimeout(3000, "open")])).not.toBe("open");
});
