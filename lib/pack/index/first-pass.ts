/**
 * The first pass of indexing, which runs as the pack downloads. It hashes and checks each whole object, and records
 * each delta's base so that the delta can be resolved later.
 */
import type { Hash } from "node:crypto";
import { deferOptimizer } from "../../base/jit.ts";
import type { Limits } from "../../base/limits.ts";
import { idBytes } from "../../git/object-id.ts";
import { typeCodes } from "../../git/object.ts";
import { floorIndex } from "../format/bytes.ts";
import { Delta } from "../format/delta.ts";
import { ofsDelta, type PackEntry } from "../format/entry.ts";
import { checkObjectSize, corruptPack, tooLarge } from "../format/errors.ts";
import { IdSet } from "../format/id-set.ts";
import { beginHash, contentStart, hashInPlace } from "../format/object-hash.ts";
import type { ScanListener } from "../format/pack-scanner.ts";
import { type InspectOptions, Inspector } from "../fsck/inspector.ts";
import { bytesPerObject, createEntryTable, type EntryTable } from "./entry-table.ts";
import { KeptEntries } from "./kept-entries.ts";

/** The smallest pack for which V8 is tuned. With fewer objects, no code runs often enough to be optimised. */
const minHotObjects = 3000;

export interface PassOptions extends InspectOptions {
  limits: Limits;
  memoryBytes: number;
}

/** Fills the entry table from what the pack scanner reports. */
export class FirstPass implements ScanListener {
  objectCount = 0;
  deltaCount = 0;
  table!: EntryTable;
  kept!: KeptEntries;
  inspector!: Inspector;
  /** The ids that ref deltas name as bases, and for each the head of a list of those deltas. */
  readonly refBases: IdSet;
  readonly refChildren: number[] = [];
  /** The bytes that the deltas will expand to. */
  expandedBytes = 0;
  /** The most memory that applying any one delta will need: its base, itself and its result. */
  largestStepBytes = 0;
  private readonly width: number;
  private readonly delta = new Delta();
  private hash: Hash | undefined;

  constructor(private readonly options: PassOptions) {
    this.width = idBytes(options.format);
    this.refBases = IdSet.create(this.width);
  }

  onCount(objectCount: number): void {
    this.reserve(`a pack of ${objectCount} objects`, objectCount * bytesPerObject);
    this.objectCount = objectCount;
    if (objectCount >= minHotObjects) deferOptimizer();
    this.table = createEntryTable(objectCount, this.width);
    this.kept = new KeptEntries(objectCount, this.options.memoryBytes);
    this.inspector = new Inspector(this.options, this.table.ids, objectCount);
  }

  onEntryStart(entry: PackEntry, baseId: Buffer | undefined, isWhole: boolean): void {
    const { count, offsets, bases, nextSibling } = this.table;
    offsets[count] = entry.offset;
    if (!isWhole) this.hash = beginHash(this.options.format, entry.kind, entry.size);
    else this.reserve("an object", entry.size);
    if (baseId) {
      const base = this.refBases.add(baseId);
      nextSibling[count] = this.refChildren[base] ?? 0;
      this.refChildren[base] = count + 1;
    } else if (entry.kind === ofsDelta) {
      const base =
        offsets[count - 1] === entry.baseOffset ? count - 1 : floorIndex(offsets, count, entry.baseOffset);
      if (offsets[base] !== entry.baseOffset)
        throw corruptPack(`the delta at byte ${entry.offset} has no entry as its base`);
      bases[count] = base + 1;
    }
  }

  onPiece(piece: Buffer): void {
    this.hash!.update(piece);
  }

  onEntryEnd(entry: PackEntry, crc: number, body: Buffer | undefined): void {
    const { table } = this;
    const index = table.count++;
    table.crcs[index] = crc;
    // A commit is seldom the base of a delta.
    if (body && entry.kind !== typeCodes.commit) this.kept.add(index, body, entry.size);
    if (entry.isDelta) return this.noteDelta(entry, body!);
    table.types[index] = entry.kind;
    if (!body) return table.ids.set(this.hash!.digest(), index * this.width);
    hashInPlace(this.options.format, entry.kind, body, entry.size, table.ids, index * this.width);
    this.inspector.inspect(index, entry.kind, body, entry.size);
  }

  /** Checks a delta's sizes, and counts the work that it will take. */
  private noteDelta({ size, offset }: PackEntry, body: Buffer): void {
    const { baseSize, resultSize } = this.delta.open(body, contentStart, contentStart + size, offset);
    this.deltaCount++;
    this.expandedBytes += resultSize;
    checkObjectSize(Math.max(baseSize, resultSize), this.options.limits);
    if (baseSize + size + resultSize > this.largestStepBytes) {
      this.largestStepBytes = baseSize + size + resultSize;
      this.reserve("a delta", this.largestStepBytes);
    }
  }

  /** Throws if `bytes` would not fit in the memory allowed. */
  private reserve(what: string, bytes: number): void {
    if (bytes > this.options.memoryBytes) throw tooLarge(what, bytes, this.options.memoryBytes);
  }
}
