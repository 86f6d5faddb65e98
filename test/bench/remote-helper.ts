/** Measures git with the remote helper: clones against `packvault restore`, and what a fetch of one commit reads. */
import { deepEqual, equal } from "node:assert/strict";
import { rmSync, symlinkSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { startMinio } from "../../infra/local/minio.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";
import { Random } from "../support/random.ts";
import { tempDir } from "../support/temp.ts";
import { alternate, measure } from "./measure.ts";
import { countsOf, type Exchange, startProxy } from "./proxy.ts";
import { pushOneCommit, scratchCopy } from "./repositories.ts";

export async function raceHelper(repository, runs: number) {
  const bin = tempDir();
  symlinkSync(resolve("dist/cli/git-remote-packvault.mjs"), join(bin, "git-remote-packvault"));
  const env = { PATH: bin + delimiter + process.env.PATH, NODE_EXTRA_CA_CERTS: undefined };
  return {
    ...repository,
    times: await timeClones(repository, runs, env),
    fetches: await countFetches(repository, env),
  };
}

const packvault = (env, ...args) =>
  measure([process.execPath, "dist/cli/packvault.mjs", ...args, "--json"], env);

/** Times clones from a directory. The archive has had a push since its first snapshot, and so has two packs. */
async function timeClones(repository, runs: number, baseEnv) {
  const [source, work] = [scratchCopy(repository.dir), tempDir()];
  const env = { ...baseEnv, PACKVAULT_STORE: join(work, "store") };
  await packvault(env, "archive", source);
  pushOneCommit(source);
  await packvault(env, "archive", source);
  const out = join(work, "out");
  const timed = (run) => async () => {
    rmSync(out, { recursive: true, force: true });
    return (await run()).sample;
  };
  const restore = (...flags) => timed(() => packvault(env, "restore", source, out, ...flags));
  const clone = (at, ...flags) =>
    timed(() => measure(["git", "clone", "-q", ...flags, `packvault::${source}${at}`, out], env));
  const times = await alternate(runs, {
    restore: restore(),
    "restore, earlier snapshot": restore("--at", "1"),
    "clone, earlier snapshot": clone("#1"),
    clone: clone(""),
    "clone --bare": clone("", "--bare"),
    "clone --single-branch": clone("", "--single-branch"),
    "clone --depth 1": clone("", "--depth=1"),
    "clone, packvault.exact": clone("", "-c", "packvault.exact=true"),
    "clone --mirror": clone("", "--mirror"),
  });
  deepEqual(refsOf(out), refsOf(source));
  fsck(out);
  rmSync(work, { recursive: true });
  return times;
}

/** Counts what a fetch asks of MinIO: for a commit in a pack of its own, and for one that is merged into the large pack. */
async function countFetches(repository, baseEnv) {
  const minio = await startMinio(tempDir());
  const exchanges: Exchange[] = [];
  const proxy = await startProxy(minio.endpoint, (exchange) => exchanges.push(exchange));
  try {
    const [source, clone] = [scratchCopy(repository.dir), join(tempDir(), "clone.git")];
    const env = { ...baseEnv, ...minio.env, PACKVAULT_STORE: await minio.createBucket("bench") };
    await packvault(env, "archive", source);
    await measure(["git", "clone", "-q", "--bare", `packvault::${source}`, clone], env);
    const branch = refsOf(source).head;
    const fetch = async () => {
      const command = ["git", "-C", clone, "fetch", "-q", "origin", `${branch}:${branch}`];
      await measure(command, { ...env, AWS_ENDPOINT_URL: proxy.endpoint });
      equal(git(clone, ["rev-parse", branch]), git(source, ["rev-parse", branch]));
      const made = exchanges.splice(0);
      deepEqual(
        made.filter(({ method }) => !/^(GET|HEAD)$/.test(method)),
        [],
      );
      const packBytes = countsOf(made.filter(({ url }) => url.includes("/objects/pack/"))).readBytes;
      return { ...countsOf(made), packBytes, archiveBytes: repository.packBytes };
    };
    pushOneCommit(source);
    await packvault(env, "archive", source);
    const apart = await fetch();

    // Compaction rewrites the large pack only when the others have grown comparable, so add a branch of that size.
    pushOneCommit(source);
    const noise = new Random(1).bytes(repository.packBytes);
    new TestRepository(source).commit({ ref: "refs/heads/noise", files: { noise } });
    await packvault(env, "archive", source);
    equal(JSON.parse((await packvault(env, "compact", source)).stdout).packsAfter, 1);
    const merged = await fetch();
    fsck(clone);
    return { "in its own pack": apart, "merged into the large pack": merged };
  } finally {
    proxy.close();
    await minio.stop();
  }
}
