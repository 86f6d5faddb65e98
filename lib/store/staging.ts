/**
 * Crash-safe writes for the directory store. Content is written to a staged file beside its destination, flushed to
 * disk, and only then linked or renamed into place.
 */
import { randomBytes } from "node:crypto";
import { constants } from "node:fs";
import * as fs from "node:fs/promises";
import { dirname, join } from "node:path";
import { systemCode } from "../base/errors.ts";
import { makeDirectory } from "../base/files.ts";
import { stagedPrefix } from "./keys.ts";

/** The age at which a staged file is removed. No write takes this long, so the file's process was killed. */
const staleMs = 24 * 60 * 60 * 1000;

/** Writes files so that a crash at any point leaves the old content or the new. */
export class Staging {
  /** Directories that have already been cleared of stale staged files. */
  private readonly cleared = new Set<string>();
  /** Directories that are known to be flushed into their parents, all the way up. */
  private readonly flushed = new Set<string>();

  /**
   * Stages `data` beside `path`, or an empty file to be filled, and calls `putInPlace` to link or rename that to
   * `path`. Afterwards it removes the staged name and flushes the directory. The staged file's name ends in `tag`.
   */
  async withStagedFile<T>(
    path: string,
    data: Uint8Array | undefined,
    putInPlace: (staged: string) => Promise<T>,
    tag = "",
  ): Promise<T> {
    const directory = dirname(path);
    const staged = join(directory, `${stagedPrefix}${Date.now()}-${randomBytes(8).toString("hex")}${tag}`);
    const { file, firstMade } = await createWithParents(staged);
    let result: T;
    try {
      try {
        await this.removeStale(directory);
        // A file survives a crash only if the directories above it do, even those that another process made.
        await this.syncPath(directory, firstMade);
        if (data) await file.writeFile(data).then(() => stampAndFlush(file));
      } finally {
        await file.close();
      }
      result = await putInPlace(staged);
    } catch (error) {
      await discard(staged);
      if (firstMade) await removeEmpty(directory, firstMade);
      throw error;
    }
    await discard(staged);
    await syncDirectory(directory);
    return result;
  }

  /** Removes the staged files that killed processes left, once for each directory. */
  private async removeStale(directory: string): Promise<void> {
    if (this.cleared.has(directory)) return;
    this.cleared.add(directory);
    await removeStaged(directory, (name) => parseInt(name.slice(stagedPrefix.length)) < Date.now() - staleMs);
  }

  /** Flushes every directory above `directory`, once. Those from `firstMade` down are new, even if the name is known. */
  private async syncPath(directory: string, firstMade?: string): Promise<void> {
    const parent = dirname(directory);
    if (parent === directory || (this.flushed.has(directory) && !firstMade)) return;
    await Promise.all([
      syncDirectory(parent),
      this.syncPath(parent, directory === firstMade ? undefined : firstMade),
    ]);
    this.flushed.add(directory);
  }
}

/** Makes `staged` a hard link to `localFile` where the file system allows, and a copy elsewhere. Flushes it. */
export async function fillWithFile(staged: string, localFile: string): Promise<void> {
  // The stored file takes the empty file's mode and must have its owner, since scratch files may be private.
  const [fresh, given] = await Promise.all([fs.stat(staged), fs.lstat(localFile)]);
  await fs.unlink(staged);
  const linkable = given.isFile() && given.uid === fresh.uid && given.gid === fresh.gid;
  if (!linkable || !(await succeeds(fs.link(localFile, staged)))) {
    await fs.copyFile(localFile, staged, constants.COPYFILE_FICLONE);
  }
  // Some network shares refuse chmod, and give every file the same mode anyway.
  await succeeds(fs.chmod(staged, fresh.mode));
  const file = await fs.open(staged, "r+");
  await stampAndFlush(file).finally(() => file.close());
}

/** Removes the staged files in `directory` whose names `matches` accepts. */
export async function removeStaged(directory: string, matches: (name: string) => boolean): Promise<void> {
  for (const name of await fs.readdir(directory)) {
    if (name.startsWith(stagedPrefix) && matches(name)) await fs.rm(join(directory, name), { force: true });
  }
}

/** Flushes a directory, so that changes to the names in it survive a crash. */
export async function syncDirectory(path: string): Promise<void> {
  let directory: fs.FileHandle | undefined;
  try {
    directory = await fs.open(path, "r");
    await directory.sync();
  } catch (error) {
    // Windows, some network shares and other users' directories do not allow this. Any other error is thrown.
    if (!/^(EACCES|EPERM|EISDIR|EINVAL|ENOTSUP|EROFS|EBADF)$/.test(systemCode(error) ?? "")) throw error;
  } finally {
    await directory?.close();
  }
}

/** Sets a staged file's modification time, and flushes it. */
async function stampAndFlush(file: fs.FileHandle): Promise<void> {
  // A key's version includes this time, and the kernel's clock is too coarse to tell two quick writes apart.
  const seconds = (Date.now() + Math.random()) / 1000;
  await succeeds(file.utimes(seconds, seconds));
  await file.sync();
}

/** Creates and opens an empty file. `firstMade` is the topmost directory that had to be made for it. */
async function createWithParents(path: string): Promise<{ file: fs.FileHandle; firstMade?: string }> {
  for (let tries = 0; ; tries++) {
    try {
      const firstMade = tries > 0 ? await makeDirectory(dirname(path)) : undefined;
      return { file: await fs.open(path, "wx"), firstMade };
    } catch (error) {
      // The directory is missing. Even if it was just made, another writer may have failed and removed it.
      if (systemCode(error) !== "ENOENT" || tries > 5) throw error;
    }
  }
}

/** Removes `directory` and its parents up to `top`, stopping at the first that is not empty. */
async function removeEmpty(directory: string, top: string): Promise<void> {
  if ((await succeeds(fs.rmdir(directory))) && directory !== top) await removeEmpty(dirname(directory), top);
}

/** Removes a staged file. A failure is ignored: listings skip such files, and they are removed once stale. */
async function discard(staged: string): Promise<void> {
  await succeeds(fs.unlink(staged));
}

function succeeds(attempt: Promise<unknown>): Promise<boolean> {
  return attempt.then(
    () => true,
    () => false,
  );
}
