/**
 * Resolves deltas on one thread: applies each delta to its base, then hashes and inspects the result.
 *
 * The deltas of a pack form trees, each with a non-delta object as its root. Every thread runs a `DeltaResolver`
 * over the same shared entry table, and takes whichever root is next. This is the hottest code in indexing, so it
 * reuses buffers and writes its results straight into the table.
 */
import { KiB, type Limits, MiB } from "../../base/limits.ts";
import { idBytes } from "../../git/object-id.ts";
import { typeCodes } from "../../git/object.ts";
import { asBuffer, ByteView, copyBytes } from "../format/bytes.ts";
import { CopiedRanges, Delta } from "../format/delta.ts";
import { checkExpansion, checkObjectSize, tooLarge } from "../format/errors.ts";
import { IdSet, type IdSetState } from "../format/id-set.ts";
import { spareBytes } from "../format/inflater.ts";
import { contentStart, hashInPlace } from "../format/object-hash.ts";
import { PackFile } from "../format/pack-file.ts";
import type { InspectOptions, Inspector } from "../fsck/inspector.ts";
import { TreeLayout } from "../fsck/tree-reader.ts";
import type { EntryTable } from "./entry-table.ts";
import { type KeptContent, keptSize, keptStart } from "./kept-entries.ts";

/** All that a thread needs for one round of resolving. The table, `refChildren` and `counters` are shared. */
export interface ResolveJob extends InspectOptions {
  path: string;
  packBytes: number;
  /** The objects in the whole pack. `table.count` is the number scanned so far. */
  objectCount: number;
  limits: Limits;
  /** The memory that each thread may use. */
  memoryBytes: number;
  table: EntryTable;
  kept: KeptContent;
  /** The ids that ref deltas name as their bases. */
  refBases: IdSetState;
  /**
   * For each of `refBases`, the first entry (plus one) in its list of deltas. 0 once a thread has taken the list.
   */
  refChildren: Int32Array;
  /** Three counters, at the indexes below. */
  counters: Int32Array;
}

/**
 * Indexes in `counters`: the next entry that no thread has tried as a root, the deltas resolved so far, and the work
 * in KiB that this round has spent on deltas that an earlier round had resolved.
 */
export const [nextRootCounter, resolvedCounter, repeatedCounter] = [0, 1, 2];

/** The fixed cost of a delta, as the number of bytes that take as long to hash. */
export const workPerDelta = 4 * KiB;

/** How many entries a thread claims at a time in its search for roots. */
const rootsAtOnce = 16;
/** The usual limit on the bases that a thread keeps. `push` scales it if memory is scarce or plentiful. */
const maxHeldBytes = 32 * MiB;

/** A reusable buffer that holds an object of `size` bytes at `contentStart`, and its layout if it is a tree. */
class ObjectBuffer {
  size = 0;
  readonly layout = new TreeLayout();
  readonly view: ByteView;

  constructor(readonly bytes: Buffer) {
    this.view = new ByteView(bytes);
  }
}

/**
 * A base, and the deltas on it that are still to do. They are taken in the order of the last three fields, which
 * hold an entry's number plus one, or 0 for none.
 */
interface Frame {
  entry: number;
  /** The base's content. Undefined if it was dropped to save memory. */
  buffer: ObjectBuffer | undefined;
  nextRef: number;
  nextOfs: number;
  /** The offset delta with the most descendants, which is taken last so that the base can be dropped first. */
  lastOfs: number;
}

/** Walks each tree of deltas from its root, depth first. */
export class DeltaResolver {
  private expandedBytes = 0;
  private resolved = 0;
  private repeatedWork = 0;
  private readonly file: PackFile;
  private readonly idWidth: number;
  private job!: ResolveJob;
  private table!: EntryTable;
  private keptBytes!: Buffer;
  private refBases!: IdSet;
  private readonly delta = new Delta();
  private readonly copies = new CopiedRanges();
  private readonly stack: Frame[] = [];
  private readonly spareBuffers: ObjectBuffer[] = [];
  private heldBytes = 0;
  private instructions: Buffer = Buffer.allocUnsafeSlow(64 * KiB);
  /** The entries from `root` up to `rootsEnd` are claimed by this thread, and not yet tried. */
  private root = 0;
  private rootsEnd = 0;

  constructor(
    job: ResolveJob,
    private readonly inspector: Inspector,
  ) {
    this.idWidth = idBytes(job.format);
    this.beginRound(job);
    this.file = new PackFile(job.path, this.idWidth);
  }

  /** Moves on to a later round of the same pack, with the buffers that this resolver has. */
  beginRound(job: ResolveJob): void {
    this.job = job;
    this.table = job.table;
    this.keptBytes = asBuffer(job.kept.bytes);
    this.refBases = new IdSet(job.refBases);
    this.root = this.rootsEnd = 0;
  }

  /** Resolves deltas until about `bytes` more have been hashed. Returns false when no work is left. */
  run(bytes: number): boolean {
    const isBusy = this.resolveSome(bytes);
    Atomics.add(this.job.counters, resolvedCounter, this.resolved);
    Atomics.add(this.job.counters, repeatedCounter, this.repeatedWork / KiB);
    this.resolved = this.repeatedWork = 0;
    return isBusy;
  }

  /** Makes a base that was appended to a thin pack the next root. */
  addBase(entry: number): void {
    if (!this.pushRoot(entry) || this.table.types[entry] !== typeCodes.tree) return;
    const { bytes, size, layout } = this.stack[0]!.buffer!;
    this.inspector.inspectBase(bytes, size, layout);
  }

  close(): void {
    this.file.close();
  }

  private resolveSome(bytes: number): boolean {
    for (; bytes > 0; bytes -= this.resolveNext() + workPerDelta) {
      if (this.stack.length === 0 && !this.takeRoot()) return false;
    }
    return true;
  }

  /** Pushes the next non-delta entry that has deltas on it. Returns false if there is none. */
  private takeRoot(): boolean {
    const { count, bases, types } = this.table;
    for (;;) {
      if (this.root === this.rootsEnd) {
        if (Atomics.load(this.job.counters, nextRootCounter) >= count) return false;
        this.root = Atomics.add(this.job.counters, nextRootCounter, rootsAtOnce);
        this.rootsEnd = this.root + rootsAtOnce;
      }
      const entry = this.root++;
      // A ref delta's base is set before its type, so one that another thread has resolved never looks like a root.
      if (entry < count && Atomics.load(types, entry) !== 0 && bases[entry] === 0 && this.pushRoot(entry))
        return true;
    }
  }

  private pushRoot(entry: number): boolean {
    const frame = this.takeFrame(entry);
    if (frame) this.push(frame, this.load(entry));
    return frame !== undefined;
  }

  /** Resolves one delta on the base at the top of the stack, and returns the size of the result. */
  private resolveNext(): number {
    const { table, job, copies } = this;
    const frame = this.stack[this.stack.length - 1]!;
    const entry = this.takeChild(frame);
    const type = table.types[frame.entry]!;
    const base = frame.buffer ?? this.rebuildBase(frame);
    copies.length = 0;
    const buffer = this.applyDelta(entry, base, type === typeCodes.tree ? copies : undefined);
    const { bytes, size } = buffer;
    if (table.types[entry] === 0) {
      this.countExpansion(size);
      hashInPlace(job.format, type, bytes, size, table.ids, entry * this.idWidth);
      table.bases[entry] = frame.entry + 1;
      Atomics.store(table.types, entry, type);
      this.inspector.inspect(entry, type, bytes, size, buffer.layout, base.layout, copies);
      this.resolved++;
    } else {
      // An earlier round resolved this object. It is rebuilt only to serve as a base, for which a tree needs its layout.
      if (type === typeCodes.tree) this.inspector.trees.fillLayout(bytes, size, buffer.layout);
      this.repeatedWork += size + workPerDelta;
    }

    if (frame.nextRef === 0 && frame.lastOfs === 0) this.drop(this.stack.pop()!);
    const child = this.takeFrame(entry);
    if (child) this.push(child, buffer);
    else this.release(buffer);
    return size;
  }

  /** Takes the lists of deltas on an entry, so that no other thread does. Returns undefined if it has none. */
  private takeFrame(entry: number): Frame | undefined {
    const { firstChild, nextSibling, ids } = this.table;
    const refBase = this.refBases.count > 0 ? this.refBases.indexOf(ids, entry * this.idWidth) : -1;
    const nextRef = refBase < 0 ? 0 : Atomics.exchange(this.job.refChildren, refBase, 0);
    const lastOfs = firstChild[entry]!;
    if (nextRef === 0 && lastOfs === 0) return undefined;
    firstChild[entry] = 0;
    return { entry, buffer: undefined, nextRef, nextOfs: lastOfs && nextSibling[lastOfs - 1]!, lastOfs };
  }

  /** Removes the next delta from a frame, and returns the number of its entry. */
  private takeChild(frame: Frame): number {
    const child = (frame.nextRef || frame.nextOfs || frame.lastOfs) - 1;
    if (frame.nextRef) frame.nextRef = this.table.nextSibling[child]!;
    else if (frame.nextOfs) frame.nextOfs = this.table.nextSibling[child]!;
    else frame.lastOfs = 0;
    return child;
  }

  private push(frame: Frame, buffer: ObjectBuffer): void {
    frame.buffer = buffer;
    this.heldBytes += buffer.bytes.length;
    // If the held bases take too much memory, drop those nearest the root, which are needed last.
    const room = Math.max(Math.min(maxHeldBytes, this.job.memoryBytes / 2), this.job.memoryBytes / 8);
    if (this.heldBytes > room) {
      let outermost = this.stack.length;
      while (outermost > 0 && this.stack[outermost - 1]!.buffer) outermost--;
      while (outermost < this.stack.length && this.heldBytes > room) this.drop(this.stack[outermost++]!);
    }
    this.stack.push(frame);
  }

  private drop(frame: Frame): void {
    this.heldBytes -= frame.buffer!.bytes.length;
    this.release(frame.buffer!);
    frame.buffer = undefined;
  }

  /** Rebuilds a dropped base from its root. The stack's other bases are rebuilt too, and kept if they fit. */
  private rebuildBase(innermost: Frame): ObjectBuffer {
    const chain: number[] = [];
    for (let entry = innermost.entry; entry >= 0; entry = this.table.bases[entry]! - 1) chain.push(entry);
    const frames = this.stack.splice(0).reverse();
    let buffer: ObjectBuffer | undefined;
    for (const entry of chain.reverse()) {
      const base = buffer;
      buffer = base ? this.applyDelta(entry, base) : this.load(entry);
      this.countExpansion(buffer.size);
      if (base && base !== this.stack.at(-1)?.buffer) this.release(base);
      if (frames.at(-1)!.entry !== entry) continue;
      if (this.table.types[entry] === typeCodes.tree)
        this.inspector.trees.fillLayout(buffer.bytes, buffer.size, buffer.layout);
      this.push(frames.pop()!, buffer);
    }
    return buffer!;
  }

  /** Adds to the bytes that this resolver has produced, and throws if they exceed `maxDeltaExpansion`. */
  private countExpansion(bytes: number): void {
    checkExpansion((this.expandedBytes += bytes), this.job.packBytes, this.job.limits);
  }

  /** Returns a non-delta entry's object. It comes from memory if the scan kept it, or else from the file. */
  private load(entry: number): ObjectBuffer {
    const start = keptStart(this.job.kept, entry);
    const size = start > 0 ? keptSize(this.keptBytes, start) : this.seek(entry).size;
    checkObjectSize(size, this.job.limits);
    if (size > this.job.memoryBytes) throw tooLarge("the base of a delta", size, this.job.memoryBytes);
    const buffer = this.bufferFor(size);
    if (start > 0) copyBytes(this.keptBytes, start, buffer.bytes, contentStart, size);
    else this.file.inflateInto(buffer.bytes, contentStart);
    if (this.table.types[entry] === typeCodes.tree)
      this.inspector.trees.fillLayout(buffer.bytes, size, buffer.layout);
    return buffer;
  }

  /** Applies an entry's delta to `base`. The delta too comes from memory or from the file. */
  private applyDelta(entry: number, base: ObjectBuffer, copies?: CopiedRanges): ObjectBuffer {
    const { delta, keptBytes } = this;
    const offset = this.table.offsets[entry]!;
    const start = keptStart(this.job.kept, entry);
    if (start > 0) delta.open(keptBytes, start, start + keptSize(keptBytes, start), offset);
    else {
      const { size } = this.seek(entry);
      if (this.instructions.length < size + spareBytes)
        this.instructions = Buffer.allocUnsafeSlow(size + size / 8 + spareBytes);
      this.file.inflateInto(this.instructions, 0);
      delta.open(this.instructions, 0, size, offset);
    }

    const buffer = this.bufferFor(delta.resultSize);
    delta.apply(base.view, base.size, buffer.view, contentStart, copies);
    return buffer;
  }

  private seek(entry: number): { size: number } {
    const { offsets, count } = this.table;
    return this.file.seek(offsets[entry]!, entry + 1 < count ? offsets[entry + 1]! - offsets[entry]! : 0);
  }

  /**
   * Returns a buffer for `size` bytes. It tries the last one released, which is likely to be in the CPU's cache.
   */
  private bufferFor(size: number): ObjectBuffer {
    const needed = contentStart + size + spareBytes;
    let buffer = this.spareBuffers.pop();
    if (!buffer || buffer.bytes.length < needed)
      buffer = new ObjectBuffer(Buffer.allocUnsafeSlow(needed + Math.min(needed, MiB)));
    buffer.size = size;
    return buffer;
  }

  private release(buffer: ObjectBuffer): void {
    if (this.spareBuffers.length < (buffer.bytes.length > MiB ? 2 : 32)) this.spareBuffers.push(buffer);
  }
}
