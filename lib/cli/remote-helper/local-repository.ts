/** The repository that fetches: says which objects it holds, and takes packs and shallow commits. */
import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { existsSync } from "node:fs";
import { chmod, mkdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Outgoing, OutgoingPack, FetchReceiver } from "../../archive/serve/request.ts";
import { PackvaultError, systemCode } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import { gitFailure, runGit, startGit, tryGit } from "./run-git.ts";

/** How many ids are put to `git cat-file` at a time. */
const batchIds = 10_000;

/** Where a repository keeps its files. */
export interface RepositoryLayout {
  format: string;
  objectsDir: string;
  /** The directory that all its work trees share. */
  commonDir: string;
}

export async function readLayout(): Promise<RepositoryLayout> {
  const args = ["rev-parse", "--show-object-format", "--git-path", "objects", "--git-common-dir"];
  const [format = "", objectsDir = "", commonDir = ""] = (await runGit(args)).split("\n");
  return { format, objectsDir: resolve(objectsDir), commonDir: resolve(commonDir) };
}

export class LocalRepository implements FetchReceiver {
  private catFile?: { child: ChildProcessWithoutNullStreams; lines: AsyncIterator<string> };

  private constructor(
    readonly layout: RepositoryLayout,
    readonly isEmpty: boolean,
    readonly shallow: ReadonlySet<Oid>,
  ) {}

  /** Opens the repository as it is now, for one fetch. The caller must `close` it. */
  static async open(layout: RepositoryLayout): Promise<LocalRepository> {
    const counts = await runGit(["count-objects", "-v"]);
    const isEmpty = !/^(count: [1-9]|in-pack: [1-9]|alternate: )/m.test(counts);
    return new LocalRepository(layout, isEmpty, await readShallow(join(layout.commonDir, "shallow")));
  }

  async lacking(ids: readonly Oid[]): Promise<Oid[]> {
    if (this.isEmpty || ids.length === 0) return [...ids];
    const { child, lines } = (this.catFile ??= startCatFile());
    const lacking: Oid[] = [];
    for (let start = 0; start < ids.length; start += batchIds) {
      const batch = ids.slice(start, start + batchIds);
      child.stdin.write(`${batch.join("\n")}\n`);
      for (const id of batch) {
        const line = await lines.next();
        if (line.done) throw gitFailure("cat-file", "it ended early");
        if (line.value !== id) lacking.push(id);
      }
    }
    return lacking;
  }

  async isConnected(ids: readonly Oid[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const args = ["rev-list", "--objects", "--quiet", "--stdin", "--not", "--all", "--alternate-refs"];
    return (await tryGit(args, `${ids.join("\n")}\n`)).isOk;
  }

  /**
   * Moves packs into the repository. Returns the path of the first one's .keep file, which holds off `git gc` until git
   * has written the refs and removes it.
   */
  async addPacks(packs: readonly OutgoingPack[]): Promise<string | undefined> {
    const packDir = join(this.layout.objectsDir, "pack");
    await mkdir(packDir, { recursive: true });
    let keep: string | undefined;
    for (const [nth, { path, hash }] of packs.entries()) {
      const target = join(packDir, `pack-${hash}`);
      if (nth === 0 && !existsSync(`${target}.keep`))
        await writeFile((keep = `${target}.keep`), "git-remote-packvault\n");
      // The idx goes last, since git finds a pack by it.
      for (const extension of [".pack", ".idx"]) {
        await chmod(path + extension, 0o444 & ~process.umask());
        await rename(path + extension, target + extension);
      }
    }
    return keep;
  }

  /** Changes the list of shallow commits, under the lock that git uses for it. */
  async changeShallow({ added, removed }: Outgoing["shallow"]): Promise<void> {
    if (added.length + removed.length === 0) return;
    const path = join(this.layout.commonDir, "shallow");
    const lock = `${path}.lock`;
    await writeFile(lock, "", { flag: "wx" }).catch((error: unknown) => {
      if (systemCode(error) !== "EEXIST") throw error;
      throw new PackvaultError("conflict", `${printable(lock)} exists`, {
        remedy: "Wait for the other git process to end. If there is none, remove the file.",
      });
    });
    try {
      const ids = new Set([...(await readShallow(path)), ...added]);
      for (const id of removed) ids.delete(id);
      await writeFile(
        lock,
        Array.from(ids, (id) => `${id}\n`)
          .sort()
          .join(""),
        { flush: true },
      );
      await (ids.size > 0 ? rename(lock, path) : rm(path, { force: true }).then(() => rm(lock)));
    } catch (error) {
      await rm(lock, { force: true });
      throw error;
    }
  }

  close(): void {
    this.catFile?.child.stdin.end();
  }
}

function startCatFile(): NonNullable<LocalRepository["catFile"]> {
  const child = startGit(["cat-file", "--batch-check=%(objectname)"]);
  // A failure shows as an early end of the answers.
  child.on("error", () => {}).stderr.resume();
  return { child, lines: createInterface({ input: child.stdout })[Symbol.asyncIterator]() };
}

async function readShallow(path: string): Promise<Set<Oid>> {
  return new Set(existsSync(path) ? (await readFile(path, "latin1")).split("\n").filter(Boolean) : []);
}
