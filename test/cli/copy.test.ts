import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../lib/archive/archive.ts";
import { archiveKey, idFileKey } from "../../lib/archive/log/location.ts";
import { addHolder } from "../../lib/archive/log/names.ts";
import { recordProfile } from "../../lib/archive/record-profile.ts";
import { DirectoryStore } from "../../lib/store/directory.ts";
import { fsck, refsOf, TestRepository } from "../support/git.ts";
import { Cli } from "./support/run.ts";

async function start(repositories: number) {
  const cli = new Cli();
  const store = new DirectoryStore(cli.store);
  const sources = Array.from({ length: repositories }, () => new TestRepository());
  const push = (source: TestRepository, options = {}) => {
    source.commit();
    return archive(source.dir, { store, allowSpawn: true, ...options });
  };
  for (const source of sources) await push(source, { now: () => new Date(Date.now() - 3 * 3600_000) });
  return { cli, store, sources, push, second: cli.path("second") };
}

test("copies every archive, with its new name, although one is damaged", async () => {
  const { cli, store, sources, second } = await start(2);
  const [renamed, broken] = sources.map(({ dir }) => archiveKey(dir));
  const url = "https://127.0.0.1:1/acme/renamed.git";
  await recordProfile(renamed, { store }, async () => ({ url, forge: "gitea", id: "7" }));
  await addHolder(store, archiveKey(url), { archive: renamed, since: new Date().toISOString() }, undefined);
  writeFileSync(join(cli.store, broken, "log/0000000001.json"), "{}");

  const { code, stdout, stderr } = await cli.run(["copy", "--to", second]);
  expect([code, stderr]).toEqual([1, expect.stringContaining("1 archive could not be copied")]);
  expect(stdout).toMatch(
    /^failed .*log\/0000000001.json .* Run packvault repair.\n2 archives: 1 copied, 1 failed/,
  );
  await cli.ok(["restore", url, "out.git", "--store", second]);
  fsck(cli.path("out.git"));
  expect(refsOf(cli.path("out.git"))).toEqual(refsOf(sources[0].dir));
  expect(JSON.parse(readFileSync(join(second, idFileKey(url, "7")), "utf8"))).toEqual({ archive: renamed });
});

test("status says how far behind the replica is, by asking it", async () => {
  const { cli, sources, push, second } = await start(1);
  cli.env.PACKVAULT_REPLICA = second;
  expect(await cli.json(["copy"])).toMatchObject({
    status: "ok",
    archives: [{ status: "copied", snapshots: 1 }],
  });
  expect(await cli.ok(["status"])).toContain(`Replica ${second}: 1 current.`);
  await push(sources[0]);
  expect((await cli.json(["status"])).repositories[0].replica).toMatchObject({
    state: "behind",
    snapshots: 1,
  });

  await cli.ok(["copy"]);
  rmSync(second, { recursive: true });
  const { code, stdout } = await cli.run(["status", "--stale-after", "1h", "--html", "page.html"]);
  expect(code).toBe(1);
  for (const text of [stdout, readFileSync(cli.path("page.html"), "utf8")])
    expect(text).toContain("the replica lacks 2 snapshots, the oldest from 3 hours ago");
});

test("copy and doctor refuse a replica that cannot serve, and show no secret", async () => {
  const { cli } = await start(1);
  expect(await cli.run(["copy"])).toMatchObject({ code: 2, stderr: expect.stringContaining("Add --to") });
  const inside = { PACKVAULT_REPLICA: join(cli.store, "second") };
  expect((await cli.run(["doctor"], { env: inside })).stdout).toMatch(/failed +replica: list .* overlap/);
  const env = { PACKVAULT_REPLICA_ENDPOINT: "http://127.0.0.1:1", PACKVAULT_REPLICA_CREDENTIALS: "hunter2" };
  const { code, stderr } = await cli.run(["copy", "--to", "s3://second"], { env });
  expect([code, stderr]).toEqual([2, expect.stringContaining("hold no access key")]);
  expect(stderr).not.toContain("hunter2");
});

test("a replica's URL with keys in it is refused, and neither shown nor stored", async () => {
  const { cli, store, sources } = await start(1);
  writeFileSync(cli.path("keys.yaml"), "replica: s3://AKIA:hunter2@bucket/p\n");
  const runs = [
    await cli.run(["maintain", "--json"], { env: { PACKVAULT_REPLICA: "s3://AKIA:hunter2@bucket/p" } }),
    await cli.run(["maintain", "--json", "--config", "keys.yaml"]),
  ];
  for (const { code, stdout, stderr } of runs) {
    expect([code, stdout + stderr]).toEqual([2, expect.stringContaining("does not name a bucket")]);
    expect(
      stdout + stderr + `${await store.at(archiveKey(sources[0].dir)).read("status.json")}`,
    ).not.toContain("hunter2");
  }
});

test("copy warns of a lost copy, and status and maintain exit 1 for a lost original", async () => {
  const { cli, store, sources, second } = await start(2);
  const key = archiveKey(sources[0].dir);
  cli.env.PACKVAULT_REPLICA = second;
  await cli.ok(["copy"]);
  rmSync(join(second, key), { recursive: true });
  expect(await cli.run(["copy"])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("missing from the replica"),
  });
  rmSync(store.at(key).location, { recursive: true });
  for (const args of [["maintain"], ["status"], ["status", "--no-live", "--html"]])
    expect(await cli.run(args)).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("missing from the store"),
    });
});
