/** npm run demo [-- <url or directory>]: archives a repository with the built function, and restores it. */
import { fork } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { basename, join, relative, resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { run } from "../../infra/local/processes.ts";
import type { ArchiveResult } from "../../lib/archive/open/results.ts";
import { messageOf } from "../../lib/base/errors.ts";
import { count, formatBytes, printable } from "../../lib/base/text.ts";
import { isolateEnvironment } from "../support/environment.ts";
import { GitServer } from "../support/git-server.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";

const dir = resolve(process.env.PACKVAULT_TEST_DEMO_DIR ?? ".cache/demo");
const store = join(dir, "store");
const cli = "dist/cli/packvault.mjs";
const shown = (path: string) => relative(".", path);

let steps = 0;
const step = (title: string) => console.log(`\n${++steps}. ${title}`);
const detail = (line: string) => console.log(`   ${line}`);

/** A made-up project, which gets a push, a force-push and a rollback. */
async function tour(server: GitServer) {
  const source = new TestRepository(join(dir, "source.git"));
  const work = join(dir, "work");
  const sourceFiles = ["lib/archive", "lib/pack", "lib/remote"].flatMap((folder) =>
    readdirSync(folder, { withFileTypes: true }).flatMap((entry) =>
      entry.isFile() ? join(folder, entry.name) : [],
    ),
  );
  source.commitAll(
    sourceFiles.map((path) => ({ files: { [path]: readFileSync(path) }, message: `Add ${path}\n` })),
  );
  source.git("tag", "--annotate", "--message=First release", "v1.0", "main");
  const url = server.serve(source.dir);
  step(`Serve a repository of ${count(sourceFiles.length, "commit")} with git http-backend`);
  detail(url);

  step("Archive it with the built function, which has no git on its PATH");
  await archive(url, server.env);

  step("Push one commit, and run the function again");
  await server.git(dir, ["clone", url, work]);
  writeFileSync(join(work, "NEWS"), "Backups are on.\n");
  git(work, ["add", "NEWS"]);
  git(work, ["commit", "--message=Add the news"]);
  await server.git(work, ["push"]);
  const good = { ...(await archive(url, server.env)), refs: refsOf(source.dir) };

  step("Run it with nothing new");
  await archive(url, server.env);

  step("Lose 20 commits to a force-push, and run it again");
  git(work, ["reset", "--hard", "main~20"]);
  git(work, ["commit", "--allow-empty", "--message=Start again"]);
  await server.git(work, ["push", "--force"]);
  await archive(url, server.env);

  step(`Restore snapshot ${good.snapshot}, from before the force-push`);
  await restore(url, ["--at", `${good.snapshot}`], good.refs);

  step("Roll the server back to that snapshot");
  const rollback = ["restore", url, "--push", url, "--at", `${good.snapshot}`, "--force"];
  detail(`packvault ${rollback.join(" ")}`);
  const env = { ...process.env, ...server.env };
  const printed = await run(process.execPath, [cli, ...rollback, "--store", shown(store), "--no-progress"], {
    env,
  });
  for (const line of printed.trimEnd().split("\n")) detail(line.trim());
  fsck(source.dir);
  if (!isDeepStrictEqual(refsOf(source.dir), good.refs))
    throw new Error("the server's refs are not the snapshot's");
  detail("git fsck passes on the server, and its refs are as they were");
  return url;
}

async function usersRepository(url: string, env = {}, localDir?: string) {
  step(`Archive ${printable(url.replace(/\/\/[^/]*@/, "//"))} with the built function`);
  const { repository } = await archive(url, env);
  step("Run it again");
  await archive(url, env);
  step("Restore it");
  await restore(repository, [], localDir && refsOf(localDir));
  return repository;
}

async function archive(repository: string, env: Record<string, string>): Promise<ArchiveResult> {
  const [bytesBefore, startMs] = [storedBytes(), Date.now()];
  const child = fork("test/demo/invoke.mjs", {
    env: {
      ...process.env,
      ...env,
      PATH: "",
      PACKVAULT_STORE: store,
      // The token, if there is one, is for this repository.
      PACKVAULT_SOURCES: process.env.PACKVAULT_TOKEN ? repository : "",
      PACKVAULT_CONFIG: "",
      PACKVAULT_ALARM_TOPIC: "",
      POWERTOOLS_LOG_LEVEL: "SILENT",
      POWERTOOLS_METRICS_DISABLED: "true",
    },
  });
  let answer = { result: undefined, error: "the function stopped without an answer" };
  child.on("message", (message) => (answer = message)).send({ repository });
  await once(child, "close");
  if (answer.error) throw new Error(answer.error);

  const { status, snapshot, refs, received, changes } = answer.result;
  detail(`${status}: snapshot ${snapshot}, ${count(refs, "ref")}, ${Date.now() - startMs} ms`);
  const growth = formatBytes(Math.max(0, storedBytes() - bytesBefore));
  detail(
    `fetched ${count(received.objects, "object")} in ${formatBytes(received.bytes)}; the store grew by ${growth}`,
  );
  for (const { kind, ref } of changes.slice(0, 5)) detail(`${kind} ${printable(ref)}`);
  if (changes.length > 5) detail("...");
  return answer.result;
}

async function restore(url: string, flags: string[], expected?: object) {
  const destination = join(dir, "restored.git");
  await run(process.execPath, [cli, "restore", url, destination, "--store", store, ...flags]);
  const restored = refsOf(destination);
  detail(`${count(restored.refs.length, "ref")} in ${shown(destination)}`);
  fsck(destination);
  if (expected && !isDeepStrictEqual(restored, expected))
    throw new Error("the restored refs differ from the source's");
  detail(expected ? "git fsck passes, and the refs are the same" : "git fsck passes");
}

function storedBytes() {
  const stats = readdirSync(store, { recursive: true }).map((path) => statSync(join(store, path)));
  return stats.reduce((sum, entry) => sum + (entry.isFile() ? entry.size : 0), 0);
}

async function main(given?: string) {
  // npm runs scripts at the top of the checkout, wherever it was called from.
  const path = given && resolve(process.env.INIT_CWD ?? ".", given);
  const localDir = path && existsSync(path) && git(path, ["rev-parse", "--absolute-git-dir"]);
  rmSync(dir, { recursive: true, force: true });
  mkdirSync(store, { recursive: true });
  if (given && !localDir) return usersRepository(given);

  // The user's proxy and git settings, such as signing, are not for a server on loopback.
  isolateEnvironment();
  const server = await GitServer.start({ config: { "http.receivepack": `${!localDir}` } });
  try {
    if (!localDir) return await tour(server);
    const url = server.serve(localDir, `local/${basename(path, ".git").replace(/[^\w.-]/g, "-")}.git`);
    return await usersRepository(url, server.env, localDir);
  } finally {
    await server.close();
  }
}

try {
  const url = await main(process.argv[2]);
  console.log(`\nThe archive stays in ${shown(store)} until the next demo. Try:`);
  for (const command of ["log", "verify"]) detail(`node ${cli} ${command} ${url} --store ${shown(store)}`);
} catch (error) {
  console.error(`\nThe demo failed: ${messageOf(error)}`);
  process.exitCode = 1;
}
