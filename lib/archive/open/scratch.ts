/** An operation's directory for temporary files, and the removal of those that killed runs left behind. */
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdtemp, readdir, rm, stat, statfs } from "node:fs/promises";
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { threadId } from "node:worker_threads";
import { PackvaultError, systemCode, toPackvaultError } from "../../base/errors.ts";
import { makeDirectory } from "../../base/files.ts";
import { sha256 } from "../../git/object-id.ts";

const host = sha256(hostname()).slice(0, 8);
const namePattern = /^\.packvault-([0-9a-f]{8})-(\d+)-(\d+)-[0-9a-f]{8}$/;
const abandonedAfterMs = 7 * 24 * 3600_000;

/** The directories that this thread is using. The set is global, since two copies of this module may share a process. */
const inUse = ((globalThis as Record<symbol, Set<string> | undefined>)[Symbol.for("packvault.scratch")] ??=
  new Set());

/** A private directory, made on first use. Its name tells a later run whether its owner has died. */
export class Scratch {
  readonly name = `.packvault-${host}-${process.pid}-${threadId}-${randomBytes(4).toString("hex")}`;
  readonly path: string;

  constructor(private readonly parent: string = tmpdir()) {
    this.path = join(parent, this.name);
  }

  /** Makes a new, empty directory inside it. */
  async dir(): Promise<string> {
    inUse.add(this.name);
    try {
      await makeDirectory(this.path, 0o700);
      return await mkdtemp(join(this.path, "d"));
    } catch (error) {
      if (!existsSync(this.path)) inUse.delete(this.name);
      const typed = toPackvaultError(error);
      if (typed.code !== "internal") throw typed;
      throw new PackvaultError("usage", `cannot write in ${this.parent} (${systemCode(error)})`, {
        remedy: "Choose a directory that is writable; TMPDIR sets the one for scratch files.",
        cause: error,
      });
    }
  }

  /** Removes a directory that `dir` made, to free its space before the operation ends. */
  removeDir(dir: string): Promise<void> {
    return removeTree(dir);
  }

  /** Runs `work` in a new directory, and removes it afterwards. */
  async withDir<T>(work: (dir: string) => Promise<T>): Promise<T> {
    const dir = await this.dir();
    try {
      return await work(dir);
    } finally {
      await removeTree(dir);
    }
  }

  async freeBytes(): Promise<number> {
    const disk = await statfs(this.parent).catch(() => undefined);
    return disk ? disk.bavail * disk.bsize : Infinity;
  }

  async remove(): Promise<void> {
    if (inUse.has(this.name)) await removeTree(this.path);
    inUse.delete(this.name);
  }

  /** Removes the directories of killed runs. A warm function keeps its /tmp, and may even get the same pid again. */
  async removeAbandoned(): Promise<void> {
    for (const name of await readdir(this.parent).catch(() => [])) {
      const path = join(this.parent, name);
      // Ignore a failure: the directory may belong to another user.
      if (await isAbandoned(name, path)) await removeTree(path).catch(() => undefined);
    }
  }
}

function removeTree(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 2 });
}

/** Whether the run that owns a scratch directory is known to be alive. False for a run on another machine. */
export function isRunning(name: string): boolean {
  const [, ownerHost, pid, thread] = namePattern.exec(name) ?? [];
  if (ownerHost !== host) return false;
  return Number(pid) === process.pid ? inUse.has(name) || Number(thread) !== threadId : isAlive(Number(pid));
}

/** Whether the process that chose a scratch directory's name is known to have ended. False for one on another machine. */
export function hasEnded(name: string): boolean {
  const [, ownerHost, pid] = namePattern.exec(name) ?? [];
  return ownerHost === host && !isAlive(Number(pid));
}

async function isAbandoned(name: string, path: string): Promise<boolean> {
  const ownerHost = namePattern.exec(name)?.[1];
  if (ownerHost === undefined || inUse.has(name)) return false;
  if (ownerHost === host && !isRunning(name)) return true;
  const modifiedMs = (await stat(path).catch(() => undefined))?.mtimeMs ?? Infinity;
  return Date.now() - modifiedMs > abandonedAfterMs;
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) !== "ESRCH";
  }
}
