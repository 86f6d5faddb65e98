/** Uploads a pack with its idx and types, under a new random name. */
import { randomBytes } from "node:crypto";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { idBytes } from "../../git/object-id.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey, packParts } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { type IndexFiles, recordOf } from "./stored-file.ts";

/** A checked pack on the scratch disk. */
export interface FinishedPack extends IndexFiles {
  path: string;
  bytes: number;
  sha256: string;
  objectCount: number;
  expandedBytes?: number;
}

/**
 * An upload that starts while the pack is still being checked. The pack appears in the store only on `finish`.
 *
 * Commit the pack on a state that was loaded before the upload began. A sweep commits a log entry before it deletes
 * orphaned packs, so such a commit either fails or names a pack that was not swept.
 */
export class PackUpload {
  private readonly name: string;
  private readonly sent: Promise<void>;
  private gate!: { open: () => void; close: (reason: Error) => void };

  constructor(
    private readonly archive: OpenArchive,
    readonly path: string,
  ) {
    this.name = `pack-${randomBytes(idBytes(archive.format)).toString("hex")}`;
    const ready = new Promise<void>((open, close) => (this.gate = { open, close }));
    this.sent = archive.store.upload(packKey(this.name, "pack"), path, {
      ready,
      bulk: true,
      signal: archive.budget.signal,
    });
    // Avoid unhandled rejections. `finish` reports a failure, and `cancel` ignores it.
    for (const promise of [ready, this.sent]) promise.catch(() => undefined);
  }

  /** Completes the upload, stores the idx and types, and returns the record for the log. */
  async finish({ bytes, sha256, objectCount, expandedBytes, idx, types }: FinishedPack): Promise<PackRecord> {
    const { name, archive } = this;
    archive.report({ kind: "progress", phase: "uploading", unit: "bytes", done: 0, total: bytes });
    this.gate.open();
    const writes = [
      this.sent,
      archive.store.write(packKey(name, "idx"), idx),
      archive.store.write(packKey(name, "types"), types),
    ];
    await Promise.allSettled(writes);
    await discardIfDiskFull(archive, [{ name }], () => Promise.all(writes));
    archive.report({ kind: "progress", phase: "uploading", unit: "bytes", done: bytes, total: bytes });
    return {
      name,
      objects: objectCount,
      pack: { bytes, sha256 },
      idx: recordOf(idx),
      types: recordOf(types),
      ...(expandedBytes ? { expandedBytes } : {}),
    };
  }

  /** Abandons the upload. Does nothing after `finish`. */
  async cancel(): Promise<void> {
    this.gate.close(new PackvaultError("aborted", "the upload was cancelled"));
    await Promise.allSettled([this.sent]);
  }
}

/** Uploads a pack that has already been checked. */
export function uploadPack(archive: OpenArchive, pack: FinishedPack): Promise<PackRecord> {
  return new PackUpload(archive, pack.path).finish(pack);
}

/**
 * Runs `work`, and deletes `packs` if it fails on a full disk. They must be this run's own, and named by no log
 * entry. Left in place, they would take the room that a prune needs in order to free the disk.
 */
export async function discardIfDiskFull(
  { store }: OpenArchive,
  packs: readonly { name: string }[],
  work: () => Promise<unknown>,
): Promise<void> {
  try {
    await work();
  } catch (error) {
    const keys = packs.flatMap(({ name }) => packParts.map((part) => packKey(name, part)));
    if (hasCode(error, "disk-full")) await Promise.allSettled(keys.map((key) => store.delete(key)));
    throw error;
  }
}
