/** Measures what a long run of pushes leaves in the store, against what `git gc` leaves of the same history. */
import { deepEqual } from "node:assert/strict";
import { readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { archive } from "../../lib/archive/archive.ts";
import { compact } from "../../lib/archive/compact.ts";
import { restore } from "../../lib/archive/restore.ts";
import { sweep } from "../../lib/archive/sweep.ts";
import { DirectoryStore } from "../../lib/store/directory.ts";
import { fsck, git, refsOf, TestRepository } from "../support/git.ts";
import type { GitServer } from "../support/git-server.ts";
import { editedVersions } from "../support/text-file.ts";
import { tempDir } from "../support/temp.ts";
import { scratchCopy } from "./repositories.ts";
import { size, table, time, whole } from "./table.ts";

const maxPushes = 1000;

const filesIn = (dir: string) =>
  (readdirSync(dir, { recursive: true }) as string[])
    .map((name) => join(dir, name))
    .filter((path) => statSync(path).isFile());

const bytesIn = (dir: string) => filesIn(dir).reduce((sum, path) => sum + statSync(path).size, 0);

/** An archive in a directory, which is fed one commit of a source's `main` at a time. */
class Replay {
  readonly store = new DirectoryStore(tempDir());
  readonly url: string;
  location = "";

  constructor(
    readonly server: GitServer,
    readonly source: string,
  ) {
    this.url = server.serve(source);
  }

  get options() {
    return { store: this.store, env: this.server.env };
  }

  async push(id: string) {
    writeFileSync(join(this.source, "refs/heads/main"), `${id}\n`);
    ({ location: this.location } = await archive(this.url, this.options));
    this.server.clearLog();
  }

  /** Has git verify every stored pack, then sweeps, and returns the size of all the archive's files. */
  async sweptBytes() {
    for (const pack of filesIn(this.location).filter((path) => path.endsWith(".pack")))
      git(this.location, ["verify-pack", pack]);
    await sweep(this.url, { ...this.options, graceMs: 0 });
    return bytesIn(this.location);
  }

  async assertRestores() {
    const { destination } = await restore(this.url, tempDir(), this.options);
    fsck(destination);
    deepEqual(refsOf(destination), refsOf(this.source));
    for (const dir of [destination, this.store.location]) rmSync(dir, { recursive: true });
  }
}

/** A stock mirror that fetches the same pushes, and runs `git gc` when it is measured. */
class Mirror {
  private readonly dir = new TestRepository().dir;

  constructor(private readonly source: string) {}

  fetch() {
    git(this.dir, ["fetch", "-q", "--no-auto-gc", this.source, "main:main"]);
  }

  bytesAfterGc() {
    git(this.dir, ["gc", "-q", "--prune=now"]);
    return bytesIn(join(this.dir, "objects/pack"));
  }
}

/** Pushes `count` versions of a 1 MB text file, each with one more line edited. */
async function measureEdits(server: GitServer, count: number) {
  const source = new TestRepository();
  const ids = source.commitAll(editedVersions(1e6, count).map((text) => ({ files: { "data.txt": text } })));
  const [replay, mirror] = [new Replay(server, source.dir), new Mirror(source.dir)];
  for (const id of ids) {
    await replay.push(id);
    mirror.fetch();
  }
  const byItself = await replay.sweptBytes();
  await compact(replay.url, replay.options);
  const compacted = await replay.sweptBytes();
  await replay.assertRestores();
  return { count, byItself, compacted, git: mirror.bytesAfterGc() };
}

/** Archives a repository's default branch as it was, and then each later commit on its first-parent line. */
async function measureHistory(server: GitServer, { name, dir }) {
  const line = git(dir, ["rev-list", "--first-parent", `-${maxPushes + 1}`, "HEAD"]);
  const [first, ...later] = line.split("\n").reverse();
  const source = scratchCopy(dir);
  rmSync(join(source, "packed-refs"));
  git(source, ["symbolic-ref", "HEAD", "refs/heads/main"]);
  const [replay, mirror] = [new Replay(server, source), new Mirror(source)];
  await replay.push(first);
  mirror.fetch();
  const [before, gitBefore] = [bytesIn(replay.location), mirror.bytesAfterGc()];
  const start = performance.now();
  for (const id of later) await replay.push(id);
  const seconds = (performance.now() - start) / 1000;
  mirror.fetch();
  const [held, live] = [bytesIn(replay.location), await replay.sweptBytes()];
  await compact(replay.url, replay.options);
  const compacted = await replay.sweptBytes();
  await replay.assertRestores();
  const gitGrowth = mirror.bytesAfterGc() - gitBefore;
  return { name, count: later.length, seconds, before, held, live, compacted, gitGrowth };
}

export async function measureStorage(server: GitServer, repository) {
  const edits = [await measureEdits(server, 40), await measureEdits(server, 200)];
  return { edits, history: await measureHistory(server, repository) };
}

export function storageTables({ edits, history }) {
  const row = (label, bytes, against) => [label, size(bytes), size(against), (bytes / against).toFixed(2)];
  const editRows = edits.flatMap(({ count, byItself, compacted, git }) => [
    row(`${count} pushes, swept`, byItself, git),
    row(`${count} pushes, compacted and swept`, compacted, git),
  ]);
  const { name, count, seconds, before, held, live, compacted, gitGrowth } = history;
  return [
    table("A 1 MB text file, one line edited in each push", ["", "Archive", "git gc", "Ratio"], ...editRows),
    table(
      `${name}'s last ${whole(count)} commits, one push each, in ${time(seconds)}`,
      ["", "Archive", "Against", "Ratio"],
      row("Growth once swept, against git's", live - before, gitGrowth),
      row("Growth once compacted and swept, against git's", compacted - before, gitGrowth),
      row("Held before the sweep, against the live size", held, live),
    ),
  ];
}
