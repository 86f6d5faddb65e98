/** Reads objects by id from a set of packs on the local disk, resolving their deltas. */
import { hasCode } from "../../base/errors.ts";
import { KiB, type Limits, MiB } from "../../base/limits.ts";
import { type LfsPointer, maxPointerBytes, parseLfsPointer } from "../../git/lfs-pointer.ts";
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import { type GitObject, hashObject, typeCodes, typeNames } from "../../git/object.ts";
import { applyDelta, Delta, maxDeltaHeaderBytes } from "../format/delta.ts";
import { ofsDelta } from "../format/entry.ts";
import { checkObjectSize, corruptPack, damagedFile } from "../format/errors.ts";
import { beginHash } from "../format/object-hash.ts";
import { PackFile } from "../format/pack-file.ts";
import type { PackIndex } from "../format/pack-index.ts";
import { ObjectCache } from "./object-cache.ts";

export interface LocalPack {
  path: string;
  index: PackIndex;
  /** Set if the file may be damaged. Each object is then rehashed on first use, and a bad one counts as absent. */
  suspect?: boolean;
}

/** Where an object is: the index of its pack in `LocalObjects.packs`, and its position in that pack's idx. */
export interface ObjectLocation {
  pack: number;
  position: number;
}

const maxOpenFiles = 64;
const [unchecked, good, bad] = [0, 1, 2];

/** The objects of some packs on disk. If two packs hold an object, the earlier pack's copy is used. */
export class LocalObjects {
  private readonly files = new Map<number, PackFile>();
  private readonly cache = new ObjectCache(64 * MiB);
  /** For each suspect pack, whether the object at each position is `unchecked`, `good` or `bad`. */
  private readonly checkResults: (Uint8Array | undefined)[];

  constructor(
    readonly packs: readonly LocalPack[],
    readonly format: ObjectFormat,
    private readonly limits: Limits,
  ) {
    this.checkResults = packs.map(({ suspect, index }) =>
      suspect ? new Uint8Array(index.count) : undefined,
    );
  }

  has(id: Oid | Uint8Array): boolean {
    return this.locate(id) !== undefined;
  }

  /** Returns an object, or undefined if it is absent. Its data may be cached, so the caller must not change it. */
  read(id: Oid | Uint8Array): GitObject | undefined {
    const location = this.locate(id);
    return location && this.readAt(location);
  }

  /** Finds the first undamaged copy of an object. A raw id may lie at `at` in a larger buffer. */
  locate(id: Oid | Uint8Array, at = 0): ObjectLocation | undefined {
    const bytes = typeof id === "string" ? Buffer.from(id, "hex") : id;
    for (let pack = 0; pack < this.packs.length; pack++) {
      const position = this.packs[pack]!.index.positionOf(bytes, at);
      if (position >= 0 && this.isUndamaged({ pack, position })) return { pack, position };
    }
    return undefined;
  }

  /** Returns an object's type code. */
  typeAt({ pack, position }: ObjectLocation): number {
    return this.packs[pack]!.index.types[position]!;
  }

  readAt(location: ObjectLocation): GitObject {
    return this.reportingDamage(location, () => this.resolve(location));
  }

  /** Returns an object's size, reading only the headers of its entry and its delta. */
  sizeAt(location: ObjectLocation): number {
    return this.reportingDamage(location, () => {
      const file = this.file(location.pack);
      const entry = file.seek(this.packs[location.pack]!.index.offsetAt(location.position));
      let size = entry.size;
      if (!entry.isDelta) return size;
      file.inflatePieces(maxDeltaHeaderBytes, (head) => {
        size = new Delta().open(head, 0, head.length, entry.offset).resultSize;
        return false;
      });
      return size;
    });
  }

  /** Returns the LFS pointer that a blob holds, if it is one. A large blob is not read. */
  pointerAt(location: ObjectLocation): LfsPointer | undefined {
    return this.sizeAt(location) <= maxPointerBytes ? parseLfsPointer(this.readAt(location).data) : undefined;
  }

  /** Returns a pack's open file. Asking for another pack's file may close it. */
  file(pack: number): PackFile {
    let file = this.files.get(pack);
    if (file) return file;
    if (this.files.size === maxOpenFiles) this.close();
    this.files.set(pack, (file = new PackFile(this.packs[pack]!.path, idBytes(this.format))));
    return file;
  }

  /** Closes the open files. A later read opens them again. */
  close(): void {
    for (const file of this.files.values()) file.close();
    this.files.clear();
  }

  /** Runs `read`, and reports a corrupt pack as damage to the archive. */
  private reportingDamage<T>({ pack, position }: ObjectLocation, read: () => T): T {
    try {
      return read();
    } catch (error) {
      if (!hasCode(error, "corrupt-pack")) throw error;
      throw damagedFile(
        `the archived object ${this.packs[pack]!.index.idAt(position)} cannot be read`,
        error,
      );
    }
  }

  /** Follows a chain of deltas down to a cached or full object, then applies the deltas in reverse order. */
  private resolve({ pack, position }: ObjectLocation): GitObject {
    const { index } = this.packs[pack]!;
    const file = this.file(pack);
    const keyOf = (offset: number): number => offset * this.packs.length + pack;
    const chain: number[] = [];
    let offset = index.offsetAt(position);
    let object: GitObject | undefined;
    while (!(object = this.cache.get(keyOf(offset)))) {
      const entry = file.seek(offset);
      checkObjectSize(entry.size, this.limits);
      if (!entry.isDelta) {
        this.cache.set(keyOf(offset), (object = { type: typeNames[entry.kind]!, data: file.inflate() }));
        break;
      }
      const base = entry.kind === ofsDelta ? entry.baseOffset : index.find(file.baseId)?.offset;
      if (base === undefined || chain.push(offset) > index.count)
        throw corruptPack(`the delta at byte ${offset} has no base`);
      offset = base;
    }
    for (const at of chain.reverse()) {
      file.seek(at);
      object = { type: object.type, data: applyDelta(object.data, file.inflate(), at, this.limits) };
      this.cache.set(keyOf(at), object);
    }
    return object;
  }

  private isUndamaged(location: ObjectLocation): boolean {
    const checkResults = this.checkResults[location.pack];
    if (checkResults?.[location.position] === unchecked)
      checkResults[location.position] = this.matchesIndex(location) ? good : bad;
    return checkResults?.[location.position] !== bad;
  }

  /** Whether an object can be read, and has the id and type that the idx and types file record. */
  private matchesIndex(location: ObjectLocation): boolean {
    const { index } = this.packs[location.pack]!;
    const id = index.idAt(location.position);
    try {
      const file = this.file(location.pack);
      const { kind, size } = file.seek(index.offsetAt(location.position));
      if (kind !== typeCodes.blob || size <= MiB) {
        const object = this.resolve(location);
        return typeCodes[object.type] === this.typeAt(location) && hashObject(object, this.format) === id;
      }
      const hash = beginHash(this.format, kind, size);
      file.inflatePieces(256 * KiB, (piece) => Boolean(hash.update(piece)));
      return kind === this.typeAt(location) && hash.digest("hex") === id;
    } catch (error) {
      // "limit" counts too, because a damaged header can declare a size beyond the limit.
      if (hasCode(error, "corrupt-pack", "damaged", "limit")) return false;
      throw error;
    }
  }
}
