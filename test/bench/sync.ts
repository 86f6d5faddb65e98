/** Measures `packvault sync` of many small repositories against as many `git clone --mirror` at a time. */
import { deepEqual } from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { git, refsOf } from "../support/git.ts";
import type { GitServer } from "../support/git-server.ts";
import { tempDir } from "../support/temp.ts";
import { alternate, measure } from "./measure.ts";
import { generatedSmallProject, packIn } from "./repositories.ts";

const [count, jobs] = [150, 4];

export async function raceSync(server: GitServer, runs: number) {
  const sources = new Map();
  for (let seed = 1; seed <= count; seed++) {
    const repository = await generatedSmallProject(seed);
    sources.set(server.serve(repository.dir, `small/${seed}.git`), repository);
  }
  const list = join(tempDir(), "urls");
  writeFileSync(list, [...sources.keys()].join("\n"));
  const env = { ...server.env, NODE_EXTRA_CA_CERTS: undefined };
  let store;
  let archived;
  const sync = async (status) => {
    const args = ["sync", ...sources.keys(), "-j", `${jobs}`, "--store", store, "--json"];
    const { sample, stdout } = await measure([process.execPath, "dist/cli/packvault.mjs", ...args], env);
    const result = JSON.parse(stdout);
    deepEqual(result.counts[status], count);
    archived = result.repositories;
    return sample;
  };
  const figures = await alternate(runs, {
    async git() {
      const script = `xargs -n 1 -P ${jobs} git -C "$0" clone -q --mirror < "$1"`;
      return (await measure(["sh", "-c", script, tempDir(), list], env)).sample;
    },
    sync: () => ((store = tempDir()), sync("archived")),
    unchanged: () => sync("unchanged"),
  });
  for (const { repository, result } of archived) {
    deepEqual(refsOf(result.location), refsOf(sources.get(repository).dir));
    git(result.location, ["verify-pack", packIn(result.location)]);
  }
  const packBytes = [...sources.values()].reduce((sum, each) => sum + each.packBytes, 0);
  return { count, jobs, packBytes, ...figures };
}
