/**
 * Gives a repository the LFS objects of what it fetches, so that git-lfs needs no server. Objects that could not be
 * copied go on a list in the repository, and later fetches try them again: git never asks for their commits twice.
 */
import { existsSync } from "node:fs";
import { readFile, rename, rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { damaged } from "../../archive/log/document.ts";
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import { distinctPointers } from "../../archive/restore/lfs.ts";
import { type AbsentLfsObject, copyLfsObjects } from "../../archive/serve/lfs-objects.ts";
import { PackvaultError } from "../../base/errors.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { HelperConfig } from "./git-config.ts";

const maxNamed = 20;

export class LfsStorage {
  private readonly storageDir: string;
  /** A line for each object that the repository still lacks: its oid and its size. */
  private readonly listPath: string;

  constructor(
    private readonly archive: OpenArchive,
    private readonly config: HelperConfig,
    commonDir: string,
  ) {
    this.storageDir = resolve(commonDir, config.lfsStorage || "lfs");
    this.listPath = join(commonDir, "packvault-missing-lfs");
  }

  /** Copies the objects of newly fetched pointers. Throws `damaged` if a stored one is lost or fails its hash. */
  async add(pointers: readonly LfsPointer[]): Promise<void> {
    if (pointers.length === 0) return;
    if (!this.config.lfs) return this.writeList([...(await this.readList()), ...pointers]);
    const absent = await copyLfsObjects(this.archive, pointers, this.storageDir);
    const lost = absent.filter(({ isDamaged }) => isDamaged);
    if (lost[0]) {
      const others =
        lost.length > 1 ? `, and ${count(lost.length - 1, "more LFS object")} cannot be read` : "";
      throw new PackvaultError("damaged", damaged(lost[0].reason + others).problem, {
        remedy: "Run packvault repair. To fetch without LFS objects, use git -c packvault.lfs=false.",
      });
    }
    if (absent.length > 0) await this.writeList([...(await this.readList()), ...absent]);
    this.warnOf(absent);
  }

  /** Copies the objects on the list that the archive has stored since. */
  async catchUp(): Promise<void> {
    const listed = this.config.lfs ? await this.readList() : [];
    const isStored = ({ oid }: LfsPointer): boolean => this.archive.state.lfs.get(oid)?.state === "stored";
    if (!listed.some(isStored)) return;
    const absent = await copyLfsObjects(this.archive, listed.filter(isStored), this.storageDir);
    await this.writeList([...listed.filter((pointer) => !isStored(pointer)), ...absent]);
    this.warnOf(absent);
  }

  private warnOf(absent: readonly AbsentLfsObject[]): void {
    for (const { oid, size, reason } of absent.slice(0, maxNamed))
      this.archive.warn(`The archive lacks LFS object ${oid} (${formatBytes(size)}): ${reason}`);
    if (absent.length === 0) return;
    this.archive.warn(
      `${count(absent.length, "LFS object")} cannot be checked out, and ${printable(this.listPath)} lists them. ` +
        "git fetch copies any that the archive gains. To check out the other files, use git -c lfs.skipDownloadErrors=true",
    );
  }

  private async readList(): Promise<LfsPointer[]> {
    const text = existsSync(this.listPath) ? await readFile(this.listPath, "latin1") : "";
    return Array.from(text.matchAll(/^([0-9a-f]{64}) (\d+)$/gm), ([, oid, size]) => ({
      oid: oid!,
      size: Number(size),
    }));
  }

  private async writeList(pointers: readonly LfsPointer[]): Promise<void> {
    const lines = distinctPointers(pointers).map(({ oid, size }) => `${oid} ${size}\n`);
    if (lines.length === 0) return rm(this.listPath, { force: true });
    const staged = `${this.listPath}.${process.pid}`;
    await writeFile(staged, lines.join(""), { flush: true });
    await rename(staged, this.listPath);
  }
}
