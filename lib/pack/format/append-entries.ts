/** Adds a few objects to a pack on disk, in place. It takes one read of the pack, and copies none of it. */
import { createHash } from "node:crypto";
import { open } from "node:fs/promises";
import { crc32 } from "node:zlib";
import { MiB } from "../../base/limits.ts";
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import { copyBytes } from "./bytes.ts";
import { encodePackHeader, kindOfEntry } from "./entry.ts";
import { encodeIdx, type IdxEntries, largeOffsetFlag } from "./idx.ts";
import type { PackIndex } from "./pack-index.ts";

/** Appends entries that `encodeFullEntry` made, by the ids of objects that the pack lacks. Returns the new idx. */
export async function appendFullEntries(
  { path, index }: { path: string; index: PackIndex },
  added: ReadonlyMap<Oid, Buffer>,
  format: ObjectFormat,
): Promise<Buffer> {
  const file = await open(path, "r+");
  try {
    const end = (await file.stat()).size - idBytes(format);
    const header = encodePackHeader(index.count + added.size);
    await file.truncate(end);
    await file.write(header, 0, header.length, 0);
    const hash = createHash(format);
    // Read through the file's own position, which is then at the end for the writes.
    const buffer = Buffer.allocUnsafe(MiB);
    for (let length; (length = (await file.read(buffer, 0, MiB, null)).bytesRead) > 0;)
      hash.update(buffer.subarray(0, length));
    const entries = Buffer.concat([...added.values()]);
    const packHash = hash.update(entries).digest();
    await file.writeFile(Buffer.concat([entries, packHash]));
    return encodeIdx(listEntries(index, added, end, idBytes(format)), packHash, format).idx;
  } finally {
    await file.close();
  }
}

/** Lists the old and the added entries. Those with 64-bit offsets go last, which is all that `encodeIdx` needs of pack order. */
function listEntries(
  index: PackIndex,
  added: ReadonlyMap<Oid, Buffer>,
  end: number,
  idWidth: number,
): IdxEntries {
  const count = index.count + added.size;
  const ids = Buffer.alloc(count * idWidth);
  const [crcs, offsets, types] = [new Uint32Array(count), new Float64Array(count), new Uint8Array(count)];
  let [front, back] = [0, count];
  const add = (id: Buffer, at: number, crc: number, offset: number, type: number): void => {
    const nth = offset < largeOffsetFlag ? front++ : --back;
    copyBytes(id, at, ids, nth * idWidth, idWidth);
    crcs[nth] = crc;
    offsets[nth] = offset;
    types[nth] = type;
  };
  for (let position = 0; position < index.count; position++)
    add(
      index.ids,
      position * idWidth,
      index.crcAt(position),
      index.offsetAt(position),
      index.types[position]!,
    );
  for (const [id, entry] of added) {
    add(Buffer.from(id, "hex"), 0, crc32(entry), end, kindOfEntry(entry));
    end += entry.length;
  }
  return { count, ids, crcs, offsets, types };
}
