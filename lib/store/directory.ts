/** The store that keeps each key as a file in a local or mounted directory. */
import { createHash } from "node:crypto";
import type { BigIntStats } from "node:fs";
import * as fs from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { interruptionOf, messageOf, PackvaultError, systemCode, toPackvaultError } from "../base/errors.ts";
import { readRange } from "../base/files.ts";
import { MiB } from "../base/limits.ts";
import { printable } from "../base/text.ts";
import { checkKey, checkPrefix, isKey } from "./keys.ts";
import { pathOfKey, segmentsIn } from "./long-names.ts";
import { fillWithFile, removeStaged, Staging, syncDirectory } from "./staging.ts";
import type { ByteRange, Store, StoredObject, UploadOptions, Versioned } from "./store.ts";
import { withUploadGate } from "./upload-gate.ts";

/** A store in a directory, which is created by the first write. Its file system must support hard links. */
export class DirectoryStore implements Store {
  readonly location: string;
  private staging = new Staging();

  constructor(path: string) {
    this.location = resolve(path);
  }

  at(prefix: string): Store {
    const store = new DirectoryStore(this.pathOf(checkPrefix(prefix)));
    store.staging = this.staging;
    return store;
  }

  async read(key: string, range?: ByteRange): Promise<Buffer | undefined> {
    return (await this.readVersioned(key, range))?.data;
  }

  readVersioned(key: string, range?: ByteRange): Promise<Versioned | undefined> {
    return this.attempt("read", key, async (path) => {
      const file = await unlessMissing(fs.open(path, "r"));
      try {
        const stats = await file?.stat({ bigint: true });
        if (!file || !stats?.isFile()) return undefined;
        const { offset = 0, length = Infinity } = range ?? {};
        const data = await readRange(file, offset, Math.min(length, Number(stats.size) - offset));
        return { data, version: versionOf(stats) };
      } finally {
        await file?.close();
      }
    });
  }

  async stream(key: string, signal?: AbortSignal): Promise<AsyncIterable<Uint8Array> | undefined> {
    return (await this.stat(key)) && chunksOf(this.pathOf(key), signal);
  }

  stat(key: string): Promise<(StoredObject & { version: string }) | undefined> {
    return this.attempt("read", key, async (path) => {
      const stats = await unlessMissing(fs.stat(path, { bigint: true }));
      if (!stats?.isFile()) return undefined;
      return { key, bytes: Number(stats.size), modified: stats.mtime, version: versionOf(stats) };
    });
  }

  async *list(prefix: string): AsyncGenerator<StoredObject> {
    const folder = checkPrefix(prefix);
    for (const name of await this.namesIn(folder)) {
      const object = await this.stat(folder + name);
      if (object) yield { key: object.key, bytes: object.bytes, modified: object.modified };
      else yield* this.list(`${folder}${name}/`);
    }
  }

  async folders(prefix: string): Promise<string[]> {
    const folder = checkPrefix(prefix);
    const folders: string[] = [];
    for (const name of await this.namesIn(folder)) {
      // As in a bucket, a folder exists only while something is in it.
      if (!(await this.list(`${folder}${name}/`).next()).done) folders.push(name);
    }
    return folders;
  }

  write(key: string, data: Uint8Array): Promise<void> {
    return this.attempt("write", key, (path) =>
      this.staging.withStagedFile(path, data, (staged) => fs.rename(staged, path)),
    );
  }

  create(key: string, data: Uint8Array): Promise<boolean> {
    return this.attempt("write", key, (path) =>
      this.staging.withStagedFile(path, data, async (staged) => {
        try {
          // Unlike a rename, a link fails if the key exists.
          await fs.link(staged, path);
          return true;
        } catch (error) {
          if (systemCode(error) === "EEXIST") return false;
          throw error;
        }
      }),
    );
  }

  /**
   * Replaces a key without a lock, which a killed process could leave held. Each writer stages its file, removes
   * the files that other writers staged for this key, checks the version and renames. Of any two writers, the later
   * to stage either removes the other's file before it is renamed, or sees the new version. Both may lose their
   * files, and then both try again after a random delay.
   */
  replace(key: string, data: Uint8Array, version: string): Promise<boolean> {
    return this.attempt("write", key, async (path) => {
      const tag = `-${createHash("sha256").update(basename(path)).digest("hex").slice(0, 16)}`;
      const isCurrent = async (): Promise<boolean> => (await this.stat(key))?.version === version;
      const swap = async (staged: string): Promise<boolean> => {
        await removeStaged(dirname(path), (name) => name.endsWith(tag) && name !== basename(staged));
        if (!(await isCurrent())) return false;
        await fs.rename(staged, path);
        return true;
      };
      for (let round = 1; await isCurrent(); round++) {
        if (await this.staging.withStagedFile(path, data, (staged) => unlessMissing(swap(staged)), tag))
          return true;
        await sleep(Math.random() * Math.min(2 ** round, 1000));
      }
      return false;
    });
  }

  upload(key: string, localFile: string, options: UploadOptions = {}): Promise<void> {
    return withUploadGate(options, (gate) =>
      this.attempt("write", key, (path) =>
        this.staging.withStagedFile(path, undefined, async (staged) => {
          await fillWithFile(staged, localFile);
          await gate.opened;
          await fs.rename(staged, path);
        }),
      ),
    );
  }

  delete(key: string): Promise<"deleted"> {
    return this.attempt("delete", key, async (path) => {
      await unlessMissing(fs.unlink(path).then(() => syncDirectory(dirname(path))));
      return "deleted" as const;
    });
  }

  private pathOf(key: string): string {
    return join(this.location, pathOfKey(key));
  }

  private async namesIn(folder: string): Promise<string[]> {
    return (await segmentsIn(this.pathOf(folder), readNames)).filter(isKey);
  }

  /** Runs `work` on a key's path, and converts any failure to a PackvaultError. `verb` goes in its message. */
  private async attempt<T>(verb: string, key: string, work: (path: string) => Promise<T>): Promise<T> {
    const path = this.pathOf(checkKey(key));
    try {
      return await work(path);
    } catch (error) {
      throw fileError(verb, path, error);
    }
  }
}

/** Lists a directory. A missing directory counts as empty. */
async function readNames(path: string): Promise<string[]> {
  try {
    return (await unlessMissing(fs.readdir(path))) ?? [];
  } catch (error) {
    // The top of a mounted disk has a lost+found directory, which only root may read.
    if (basename(path) === "lost+found" && systemCode(error) === "EACCES") return [];
    throw fileError("list", path, error);
  }
}

function versionOf(stats: BigIntStats): string {
  return `${stats.ino}-${stats.mtimeNs}-${stats.size}`;
}

/** Returns the result of a file operation, or undefined if its path does not exist. */
async function unlessMissing<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (systemCode(error) === "ENOENT" || systemCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

async function* chunksOf(path: string, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
  let file: fs.FileHandle | undefined;
  try {
    file = await fs.open(path, "r");
    const { size } = await file.stat();
    for (let offset = 0; offset < size; offset += MiB) {
      signal?.throwIfAborted();
      yield await readRange(file, offset, Math.min(MiB, size - offset));
    }
  } catch (error) {
    throw signal?.aborted ? interruptionOf(signal) : fileError("read", path, error);
  } finally {
    await file?.close();
  }
}

function fileError(verb: string, path: string, error: unknown): PackvaultError {
  if (error instanceof PackvaultError) return error;
  const code = systemCode(error) ?? "";
  // Node's message ends with the system call and the staged file's name. Neither helps the user, so both are cut.
  const problem = printable(`cannot ${verb} ${path}: ${messageOf(error).replace(/, \w+ '.*/s, "")}`);
  if (toPackvaultError(error).code === "disk-full") {
    const remedy = "The store's disk is full: free some space there.";
    return new PackvaultError("disk-full", problem, { remedy, cause: error });
  }
  const retryable = /^(EMFILE|ENFILE|EAGAIN|EBUSY|ESTALE|ETIMEDOUT)$/.test(code);
  return new PackvaultError("store", problem, { remedy: remedyFor(verb, error), retryable, cause: error });
}

function remedyFor(verb: string, error: unknown): string | undefined {
  const { code = "", syscall } = error as NodeJS.ErrnoException;
  if (syscall === "link" && /^(EPERM|ENOTSUP|ENOSYS)$/.test(code))
    return "A directory store needs a file system with hard links, which FAT and exFAT lack.";
  if (/^(EACCES|EPERM|EROFS)$/.test(code)) return "Check the store's permissions.";
  if (code === "ENAMETOOLONG")
    return "Give the store a shorter path, on a file system that allows names of 255 bytes.";
  // A read error is not reported as `damaged`, because a disconnected network share fails in the same way.
  if (verb === "read" && code === "EIO")
    return "Check the disk. If only this file is lost, move it out of the store and run packvault repair.";
  return undefined;
}
