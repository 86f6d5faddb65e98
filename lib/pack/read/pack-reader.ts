/** Reads single objects from a pack in the store by ranged reads, without downloading the pack. */
import { inflateSync } from "node:zlib";
import { hasCode, messageOf } from "../../base/errors.ts";
import { KiB, type Limits, MiB } from "../../base/limits.ts";
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import { type GitObject, typeNames } from "../../git/object.ts";
import { applyDelta } from "../format/delta.ts";
import { maxEntryHeaderBytes, ofsDelta, PackEntry } from "../format/entry.ts";
import { checkObjectSize, corruptPack, damagedFile } from "../format/errors.ts";
import { wrongInflatedSize } from "../format/inflater.ts";
import { ObjectCache } from "./object-cache.ts";

/** A file that is read by ranges, such as a pack or an idx in a store. */
export interface RangeReader {
  /** Returns fewer than `length` bytes only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
}

export const defaultMarginBytes = 64 * KiB;
const maxCachedRanges = 64;

/** A pack that stays in the store. Reads may run concurrently. `offsetOf` finds the base of a ref delta. */
export class PackReader {
  /**
   * How many extra bytes each read takes. Most lie before the entry: git writes a delta soon after its base, so those
   * bytes often hold the bases that will be needed next.
   */
  marginBytes = defaultMarginBytes;
  private readonly cache = new ObjectCache(16 * MiB);
  private readonly ranges: { start: number; bytes: Buffer; atEnd: boolean }[] = [];

  constructor(
    private readonly file: RangeReader,
    private readonly format: ObjectFormat,
    private readonly limits: Limits,
    private readonly offsetOf: (id: Oid) => Promise<number | undefined>,
  ) {}

  /** Returns the object whose entry is at `offset`. Throws a `damaged` error if it cannot be read. */
  async read(offset: number): Promise<GitObject> {
    try {
      return await this.resolve(offset);
    } catch (error) {
      if (!hasCode(error, "corrupt-pack")) throw error;
      throw damagedFile(`the archived object at byte ${offset} of its pack cannot be read`, error);
    }
  }

  private async resolve(offset: number): Promise<GitObject> {
    const deltas = new Map<number, Buffer>();
    let object: GitObject | undefined;
    while (!(object = this.cache.get(offset))) {
      if (deltas.has(offset)) throw corruptPack(`the delta at byte ${offset} is its own base`);
      const entry = new PackEntry(idBytes(this.format));
      const header = await this.bytesAt(offset, maxEntryHeaderBytes);
      if (!entry.parse(header, 0, header.length, offset)) throw corruptPack("it is cut short");
      const data = await this.inflate(entry);
      if (!entry.isDelta) {
        this.cache.set(offset, (object = { type: typeNames[entry.kind]!, data }));
        break;
      }
      deltas.set(offset, data);
      const baseId = (): Oid =>
        header.toString("hex", entry.headerBytes - idBytes(this.format), entry.headerBytes);
      const base = entry.kind === ofsDelta ? entry.baseOffset : await this.offsetOf(baseId());
      if (base === undefined) throw corruptPack(`the base of the delta at byte ${offset} is missing`);
      offset = base;
    }
    for (const [at, delta] of [...deltas].reverse()) {
      object = { type: object.type, data: applyDelta(object.data, delta, at, this.limits) };
      this.cache.set(at, object);
    }
    return object;
  }

  private async inflate({ offset, headerBytes, size }: PackEntry): Promise<Buffer> {
    checkObjectSize(size, this.limits);
    // An entry does not record its compressed length. Most compress to under half, so start there and double.
    for (let length = Math.ceil(size / 2) + KiB; ; length = length * 2 + KiB) {
      const bytes = await this.bytesAt(offset + headerBytes, length);
      try {
        const data = inflateSync(bytes, { maxOutputLength: size + 1 });
        if (data.length === size) return data;
      } catch (error) {
        const isTruncated = (error as { code?: string }).code === "Z_BUF_ERROR";
        if (isTruncated && bytes.length >= length) continue;
        throw corruptPack(`the entry at byte ${offset} does not inflate (${messageOf(error)})`);
      }
      throw wrongInflatedSize(offset);
    }
  }

  /** Returns at least `length` bytes from `offset`, unless the pack ends first. Recent small ranges are cached. */
  private async bytesAt(offset: number, length: number): Promise<Buffer> {
    let range = this.ranges.find(
      ({ start, bytes, atEnd }) => start <= offset && (atEnd || offset + length <= start + bytes.length),
    );
    if (!range) {
      const aheadBytes = this.marginBytes >> 2;
      const start = Math.max(0, offset - 3 * aheadBytes);
      const wanted = offset - start + length + aheadBytes;
      const bytes = await this.file.read(start, wanted);
      range = { start, bytes, atEnd: bytes.length < wanted };
      if (bytes.length <= 256 * KiB && this.ranges.unshift(range) > maxCachedRanges) this.ranges.pop();
    }
    return range.bytes.subarray(offset - range.start);
  }
}
