/**
 * Parses and encodes the headers of a pack and of its entries. See gitformat-pack(5).
 *
 * A pack is "PACK", a version and a count of objects; then the entries; then a hash of all that (the trailer). A
 * pack entry is its kind and inflated size, a reference to its base if it is a delta, and one zlib stream.
 */
import { typeCodes } from "../../git/object.ts";
import { corruptPack } from "./errors.ts";

export const packHeaderBytes = 12;
/** An upper bound on the length of any header that `PackEntry.parse` accepts. */
export const maxEntryHeaderBytes = 48;

/** The kind of a delta that names its base by a distance back in the pack: an offset delta. */
export const ofsDelta = 6;
/** The kind of a delta that names its base by id: a ref delta. In a thin pack, the base may be elsewhere. */
export const refDelta = 7;

/** The header of one pack entry. Readers reuse a single instance, as packs hold millions of entries. */
export class PackEntry {
  offset = 0;
  /** An object's type code, `ofsDelta` or `refDelta`. */
  kind = 0;
  /** The inflated size: for a delta, that of its instructions. */
  size = 0;
  /** The length of the header. A ref delta's header ends with the id of its base. */
  headerBytes = 0;
  /** Where the base's entry starts in the pack. Set only for an offset delta. */
  baseOffset = 0;

  constructor(private readonly idBytes: number) {}

  get isDelta(): boolean {
    return this.kind >= ofsDelta;
  }

  /**
   * Reads the header at `bytes[start]`, which lies at `offset` in its pack, into this instance. Returns false if
   * the header runs past `end`, and throws if it is invalid.
   */
  parse(bytes: Uint8Array, start: number, end: number, offset: number): boolean {
    if (start >= end) return false;
    let at = start;
    let byte = bytes[at++]!;
    const kind = (byte >> 4) & 7;
    if (kind < typeCodes.commit || kind === 5)
      throw corruptPack(`the entry at byte ${offset} has no known type`);
    let size = byte & 15;
    for (let scale = 16; byte & 0x80; scale *= 128) {
      if (at >= end) return false;
      byte = bytes[at++]!;
      size += (byte & 0x7f) * scale;
      if (at - start > 10 || size > Number.MAX_SAFE_INTEGER)
        throw corruptPack(`the entry at byte ${offset} has an impossible size`);
    }
    if (kind === ofsDelta) {
      let distance = -1;
      do {
        if (at >= end) return false;
        byte = bytes[at++]!;
        distance = (distance + 1) * 128 + (byte & 0x7f);
      } while (byte & 0x80 && distance < offset);
      if (distance === 0 || offset - distance < packHeaderBytes)
        throw corruptPack(`the delta at byte ${offset} has its base outside the pack`);
      this.baseOffset = offset - distance;
    } else if (kind === refDelta) {
      at += this.idBytes;
      if (at > end) return false;
    }
    this.offset = offset;
    this.kind = kind;
    this.size = size;
    this.headerBytes = at - start;
    return true;
  }
}

/** Encodes a pack entry's header. For an offset delta, `distance` is how many bytes earlier its base starts. */
export function encodeEntryHeader(kind: number, size: number, distance = 0): Buffer {
  const bytes = [(kind << 4) | (size % 16)];
  for (let rest = Math.floor(size / 16); rest > 0; rest = Math.floor(rest / 128)) {
    bytes[bytes.length - 1]! |= 0x80;
    bytes.push(rest % 128);
  }
  if (kind === ofsDelta) {
    const start = bytes.length;
    bytes.push(distance % 128);
    for (let rest = Math.floor(distance / 128); rest-- > 0; rest = Math.floor(rest / 128)) {
      bytes.splice(start, 0, 0x80 | (rest % 128));
    }
  }
  return Buffer.from(bytes);
}

/** Returns the kind of an encoded entry: an object's type code, `ofsDelta` or `refDelta`. */
export function kindOfEntry(entry: Uint8Array): number {
  return (entry[0]! >> 4) & 7;
}

export function encodePackHeader(objectCount: number): Buffer {
  const header = Buffer.from("PACK\0\0\0\x02\0\0\0\0", "latin1");
  header.writeUInt32BE(objectCount, 8);
  return header;
}

/** Checks a pack's signature and version, and returns its count of objects. */
export function parsePackHeader(header: Buffer): number {
  if (header.toString("latin1", 0, 4) !== "PACK") throw corruptPack("it does not begin with PACK");
  const version = header.readUInt32BE(4);
  if (version !== 2 && version !== 3) throw corruptPack(`its version is ${version}`);
  return header.readUInt32BE(8);
}
