/** Measures the CLI against git, gitoxide and isomorphic-git, with a directory as the store. */
import { deepEqual } from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdirSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { MiB } from "../../lib/base/limits.ts";
import { refsOf } from "../support/git.ts";
import type { GitServer } from "../support/git-server.ts";
import { tempDir } from "../support/temp.ts";
import { floor } from "./floor.ts";
import { alternate, measure } from "./measure.ts";
import { countObjects, packIn, withOnlyBranchesAndTags } from "./repositories.ts";

/** The largest pack that isomorphic-git is given. It holds a whole pack and its objects in memory. */
const maxIsomorphicBytes = 32 * MiB;

/** The version of gitoxide, if its `gix` is on the PATH. */
export const gixVersion = () => spawnSync("gix", ["--version"], { encoding: "utf8" }).stdout?.trim();

/** Measures every contender on one repository, or those in `only`. A restore needs an archive before it. */
export async function raceCommands(server: GitServer, repository, runs: number, only?: string[]) {
  const url = server.serve(repository.dir);
  const branchesUrl = server.serve(withOnlyBranchesAndTags(repository.dir), "acme/branches.git");
  const work = tempDir();
  const fresh = (name) => {
    rmSync(join(work, name), { recursive: true, force: true });
    return join(work, name);
  };
  const env = { ...server.env, NODE_EXTRA_CA_CERTS: undefined, TMPDIR: join(work, "tmp") };
  mkdirSync(env.TMPDIR);
  const packvault = (...args) =>
    measure(
      [process.execPath, "dist/cli/packvault.mjs", ...args, "--store", join(work, "store"), "--json"],
      env,
    );
  let location;
  const all = {
    floor: () => floor(packIn(repository.dir)),
    async git() {
      const threads = `pack.threads=${availableParallelism()}`;
      return (await measure(["git", "-c", threads, "clone", "-q", "--mirror", url, fresh("clone")], env))
        .sample;
    },
    async gix() {
      const settings = ["--threads", `${availableParallelism()}`, "-c", `http.sslCAInfo=${server.caFile}`];
      const command = ["gix", ...settings, "--no-verbose", "clone", "--bare", branchesUrl, fresh("clone")];
      const { sample } = await measure(command, env);
      deepEqual(countObjects(join(work, "clone")), repository.objects);
      return sample;
    },
    async archive() {
      fresh("store");
      const { sample, stdout } = await packvault("archive", url);
      ({ location } = JSON.parse(stdout));
      return sample;
    },
    async unchanged() {
      const { sample, stdout } = await packvault("archive", url);
      deepEqual(JSON.parse(stdout).status, "unchanged");
      return sample;
    },
    async restore() {
      const { sample } = await packvault("restore", url, fresh("restored"));
      deepEqual(refsOf(join(work, "restored")), refsOf(repository.dir));
      return sample;
    },
    async isomorphic() {
      const command = [process.execPath, "test/bench/isomorphic-git.mjs", branchesUrl, fresh("clone")];
      const { sample } = await measure(command, { NODE_EXTRA_CA_CERTS: server.caFile });
      deepEqual(countObjects(join(work, "clone")), repository.objects);
      return sample;
    },
  };
  const canRun = { gix: Boolean(gixVersion()), isomorphic: repository.packBytes <= maxIsomorphicBytes };
  const runsHere = (name) => only?.includes(name) ?? canRun[name] ?? true;
  const figures = await alternate(
    runs,
    Object.fromEntries(Object.entries(all).filter(([name]) => runsHere(name))),
  );
  // Check that the archive is right: git builds the idx again and compares every byte.
  deepEqual(refsOf(location), refsOf(repository.dir));
  await measure(["git", "-C", location, "index-pack", "--verify", packIn(location)]);
  deepEqual(countObjects(location), repository.objects);
  rmSync(work, { recursive: true });
  return { ...repository, ...figures };
}
