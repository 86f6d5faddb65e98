/** The links of one pack's objects, in about as much memory as its idx. read-links.ts makes them from the pack. */
import { hash } from "node:crypto";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { asBuffer } from "../format/bytes.ts";
import type { PackIndex } from "../format/pack-index.ts";

/** The `starts` of a blob, which has no record, and of an object that is damaged. */
export const [noRecord, unreadable] = [0, 0xffffffff];
/** A link holds its type code in this many low bits. */
export const typeBits = 3;

export interface PackLinks {
  index: PackIndex;
  /** Where each object's record starts in `records`, by its position in the idx. */
  starts: Uint32Array;
  /**
   * A record is the position of a base plus one, or 0; the counts of links removed and added; and those links. An
   * object has its base's links, less each that is removed, and with each that is added. Only trees have a base. A
   * commit's first link is its tree.
   *
   * A link names an object by its position or, from `index.count` on, by its place in `outside`.
   */
  records: Uint32Array;
  /** The raw ids that are linked to and not in the pack, end to end. */
  outside: Buffer;
  /** The blobs that are LFS pointers. */
  pointers: (LfsPointer & { position: number })[];
}

const checksumBytes = 32;

/** Returns bytes from which `decodeLinks` makes the same links again, on a machine of the same byte order. */
export function encodeLinks({ index, starts, records, outside, pointers }: PackLinks): Buffer {
  const sizes = Uint32Array.of(records.length, outside.length);
  const parts = [...[sizes, starts, records].map(asBuffer), outside, Buffer.from(JSON.stringify(pointers))];
  const bytes = Buffer.concat([Buffer.alloc(checksumBytes), ...parts]);
  checksumOf(bytes, index).copy(bytes);
  return bytes;
}

/** Returns undefined if the bytes are damaged, or were made from another pack. */
export function decodeLinks(bytes: Buffer, index: PackIndex): PackLinks | undefined {
  if (!checksumOf(bytes, index).equals(bytes.subarray(0, checksumBytes))) return undefined;
  let at = checksumBytes;
  // Each part is copied, since the bytes need not be aligned.
  const take = (length: number): ArrayBuffer => new Uint8Array(bytes.subarray(at, (at += length))).buffer;
  const [recordWords, outsideBytes] = new Uint32Array(take(8));
  return {
    index,
    starts: new Uint32Array(take(4 * index.count)),
    records: new Uint32Array(take(4 * recordWords!)),
    outside: Buffer.from(take(outsideBytes!)),
    pointers: JSON.parse(bytes.toString("utf8", at)) as PackLinks["pointers"],
  };
}

/** The checksum covers the pack's own hash too, and a word that shows the byte order and the version of this layout. */
function checksumOf(bytes: Buffer, { packHash }: PackIndex): Buffer {
  const content = hash("sha256", bytes.subarray(checksumBytes), "buffer");
  return hash("sha256", Buffer.concat([asBuffer(Uint32Array.of(1)), packHash, content]), "buffer");
}
