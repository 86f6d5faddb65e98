/** The `LfsServer` for a repository on this machine. */
import { randomUUID } from "node:crypto";
import { createReadStream, existsSync, readFileSync, statSync } from "node:fs";
import { copyFile, mkdir, rename, rm, stat } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { PackvaultError, systemCode, toPackvaultError } from "../../base/errors.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { LfsFailures, LfsServer, LfsUpload, StartDownload } from "./server.ts";

/** Reads and writes the files that git-lfs keeps under `lfs/objects` in the git directory. */
export class LocalLfs implements LfsServer {
  private readonly objectsDir: string;

  constructor(repositoryPath: string) {
    this.objectsDir = join(commonGitDir(repositoryPath), "lfs", "objects");
  }

  async locate(pointers: readonly LfsPointer[]): Promise<StartDownload[]> {
    return pointers.map((pointer) => async () => this.read(pointer));
  }

  async lacking(pointers: readonly LfsPointer[]): Promise<LfsFailures> {
    const absent = new PackvaultError("not-found", "the repository does not hold it");
    const failures: LfsFailures = new Map();
    for (const pointer of pointers) {
      const found = await stat(this.pathOf(pointer)).catch(() => undefined);
      if (found?.size !== pointer.size) failures.set(pointer.oid, absent);
    }
    return failures;
  }

  async upload(objects: readonly LfsUpload[]): Promise<LfsFailures> {
    const failures: LfsFailures = new Map();
    for (const object of objects)
      await this.write(object).catch((error: unknown) => failures.set(object.oid, toPackvaultError(error)));
    return failures;
  }

  close(): void {}

  private async write(object: LfsUpload): Promise<void> {
    const path = this.pathOf(object);
    const staged = `${path}.${randomUUID()}`;
    await mkdir(dirname(path), { recursive: true });
    try {
      await copyFile(object.path, staged);
      await rename(staged, path);
    } finally {
      await rm(staged, { force: true });
    }
  }

  private async *read(pointer: LfsPointer): AsyncGenerator<Buffer> {
    try {
      yield* createReadStream(this.pathOf(pointer));
    } catch (error) {
      throw new PackvaultError("not-found", `the repository does not hold it (${systemCode(error)})`, {
        remedy: "Run git lfs fetch --all there.",
      });
    }
  }

  private pathOf({ oid }: LfsPointer): string {
    return join(this.objectsDir, oid.slice(0, 2), oid.slice(2, 4), oid);
  }
}

/**
 * Returns the git directory that holds a repository's objects. Tries the same paths as upload-pack, and then
 * follows the `gitdir:` and `commondir` files of a submodule or a worktree.
 */
function commonGitDir(path: string): string {
  let dir = [`${path}/.git`, path, `${path}.git/.git`, `${path}.git`].find(existsSync) ?? path;
  const follow = (file: string, from: string): string =>
    resolve(
      from,
      readFileSync(file, "utf8")
        .replace(/^gitdir:/, "")
        .trim(),
    );
  if (statSync(dir, { throwIfNoEntry: false })?.isFile()) dir = follow(dir, dirname(dir));
  return existsSync(join(dir, "commondir")) ? follow(join(dir, "commondir"), dir) : dir;
}
