/** Writes the bytes of a pack file: its header, the entries that the caller encodes, and its trailer. */
import { createHash, type Hash } from "node:crypto";
import { closeSync, openSync } from "node:fs";
import { crc32, deflateSync } from "node:zlib";
import { writeFully } from "../../base/files.ts";
import { MiB } from "../../base/limits.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { type GitObject, typeCodes } from "../../git/object.ts";
import { encodeEntryHeader, encodePackHeader, kindOfEntry } from "./entry.ts";
import { encodeIdx } from "./idx.ts";

/** A pack on disk, with the idx and types file that the archive stores beside it. */
export interface WrittenPack {
  path: string;
  bytes: number;
  sha256: string;
  objectCount: number;
  idx: Buffer;
  /** One type code for each object, in the order of the idx. */
  types: Buffer;
}

/** Encodes a pack entry that holds an object in full, not as a delta. */
export function encodeFullEntry({ type, data }: GitObject): Buffer {
  return Buffer.concat([encodeEntryHeader(typeCodes[type], data.length), deflateSync(data)]);
}

/** Writes a pack at `path` from entries that `encodeFullEntry` made, by the ids of their objects. */
export function writeFullEntries(
  entries: ReadonlyMap<Oid, Buffer>,
  path: string,
  format: ObjectFormat,
): WrittenPack {
  const count = entries.size;
  const [crcs, offsets, types] = [new Uint32Array(count), new Float64Array(count), new Uint8Array(count)];
  const writer = new PackWriter(path, format, count);
  try {
    [...entries.values()].forEach((entry, nth) => {
      offsets[nth] = writer.offset;
      types[nth] = kindOfEntry(entry);
      writer.crc = 0;
      writer.write(entry);
      crcs[nth] = writer.crc;
    });
    const { packHash, ...file } = writer.finish();
    const ids = Buffer.from([...entries.keys()].join(""), "hex");
    const index = encodeIdx({ count, ids, crcs, offsets, types }, packHash, format);
    return { path, ...file, objectCount: count, ...index };
  } finally {
    writer.close();
  }
}

/** Writes a pack from front to back, hashing as it goes. */
export class PackWriter {
  offset = 0;
  /** The CRC of the bytes written since this was last set to 0. Set it to 0 at the start of each entry. */
  crc = 0;
  private readonly fd: number;
  private readonly buffer = Buffer.allocUnsafeSlow(MiB);
  private buffered = 0;
  private readonly packHash: Hash;
  private readonly fileHash = createHash("sha256");

  constructor(path: string, format: ObjectFormat, objectCount: number) {
    this.packHash = createHash(format);
    this.fd = openSync(path, "w");
    this.write(encodePackHeader(objectCount));
  }

  write(bytes: Buffer): void {
    if (bytes.length > 0) this.crc = crc32(bytes, this.crc);
    this.offset += bytes.length;
    for (let at = 0; at < bytes.length;) {
      const copied = bytes.copy(this.buffer, this.buffered, at);
      at += copied;
      if ((this.buffered += copied) === this.buffer.length) this.flush();
    }
  }

  /** Writes the trailer, and returns the file's size and hashes. The caller must still call `close`. */
  finish(): { bytes: number; sha256: string; packHash: Buffer } {
    this.flush();
    const packHash = this.packHash.digest();
    writeFully(this.fd, packHash);
    return {
      bytes: this.offset + packHash.length,
      sha256: this.fileHash.update(packHash).digest("hex"),
      packHash,
    };
  }

  close(): void {
    closeSync(this.fd);
  }

  private flush(): void {
    const bytes = this.buffer.subarray(0, this.buffered);
    this.packHash.update(bytes);
    this.fileHash.update(bytes);
    writeFully(this.fd, bytes);
    this.buffered = 0;
  }
}
