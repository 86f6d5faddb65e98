/**
 * Indexes and checks a pack, as `git index-pack` does. This is the entry point of the folder. In order:
 * 1. As the pack arrives, `PackScanner` splits it into entries, and `FirstPass` hashes those that are not deltas.
 * 2. `ResolverPool` resolves the deltas, on several threads if the pack is large.
 * 3. `completeThinPack` appends any bases that are only in the archive.
 * 4. The links are checked, the idx is encoded, the special files are checked, and duplicates are dropped.
 */
import { createHash } from "node:crypto";
import { closeSync, openSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { PackvaultError } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { writeFully } from "../../base/files.ts";
import { KiB, type Limits, MiB } from "../../base/limits.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { idBytes, type ObjectFormat, type Oid } from "../../git/object-id.ts";
import type { GitObject } from "../../git/object.ts";
import { asBuffer } from "../format/bytes.ts";
import { checkExpansion, toPackError } from "../format/errors.ts";
import { IdOrder } from "../format/id-order.ts";
import { encodeIdx } from "../format/idx.ts";
import { PackIndex } from "../format/pack-index.ts";
import { PackScanner } from "../format/pack-scanner.ts";
import type { WrittenPack } from "../format/pack-writer.ts";
import { describeFindings, mergeFindings } from "../fsck/problems.ts";
import { LocalObjects } from "../read/local-objects.ts";
import { writePack } from "../read/write-pack.ts";
import { usableMemoryBytes } from "./cpu-and-memory.ts";
import type { EntryTable } from "./entry-table.ts";
import { FirstPass, type PassOptions } from "./first-pass.ts";
import { checkLinks, type OutsideLinks } from "./links.ts";
import { ResolverPool } from "./resolver-pool.ts";
import { checkSpecialFiles } from "./special-files.ts";
import { completeThinPack, type PackOnDisk } from "./thin.ts";

export interface IndexOptions {
  format: ObjectFormat;
  /** A scratch directory for this pack alone. */
  dir: string;
  limits: Limits;
  /** The memory that indexing may use. By default, three quarters of the process's. */
  maxMemoryBytes?: number;
  /** How many threads to use. By default, as many as the pack's size and the CPUs warrant. */
  threads?: number;
  /** Commits whose parents need not exist. */
  shallow?: readonly Oid[];
  /** Refuse what `git index-pack --strict` refuses, instead of warning. */
  strict?: boolean;
  /** Reads an object from the archive: a base of a thin pack or, under `strict`, a special file. */
  readObject?: (id: Oid) => Promise<GitObject | undefined>;
  /** Called when the download has ended and the file will not change again, so that its upload can start. */
  onSpooled?: (path: string) => void;
  report?: Report;
  signal?: AbortSignal;
}

/**
 * An indexed pack. `path` is the file received, unless that was thin or held duplicates and a new one was written.
 */
export interface IndexedPack extends WrittenPack {
  receivedBytes: number;
  /** The size that the pack's deltas expand to. */
  expandedBytes: number;
  /** How many objects were appended to complete a thin pack. */
  thinBases: number;
  /** The links that point outside the pack. The caller must check that the archive holds their objects. */
  outside: OutsideLinks;
  lfsPointers: LfsPointer[];
}

/** Saves a pack as `received.pack` in `options.dir`, and indexes and checks it. The file stays after a failure. */
export async function indexPack(
  chunks: AsyncIterable<Uint8Array>,
  options: IndexOptions,
): Promise<IndexedPack> {
  const path = join(options.dir, "received.pack");
  return scanAndIndex(spool(chunks, path, options), path, options);
}

/** Indexes and checks a pack that is already on disk. The file is not changed. */
export async function indexPackFile(path: string, options: IndexOptions): Promise<IndexedPack> {
  return scanAndIndex(readPieces(path), path, { ...options, onSpooled: undefined });
}

/** Writes `chunks` to `path`, and yields the same bytes in batches. Each batch is valid until the next. */
async function* spool(
  chunks: AsyncIterable<Uint8Array>,
  path: string,
  { signal }: IndexOptions,
): AsyncGenerator<Buffer> {
  const fd = withPackErrors(() => openSync(path, "w"));
  // Servers send a few kilobytes at a time. Batching them saves the fixed cost of each write, hash and scan.
  const batch = Buffer.allocUnsafeSlow(256 * KiB);
  let length = 0;
  const flush = (): Buffer => {
    const bytes = batch.subarray(0, length);
    length = 0;
    withPackErrors(() => writeFully(fd, bytes));
    return bytes;
  };
  try {
    for await (const chunk of chunks) {
      signal?.throwIfAborted();
      for (let at = 0; at < chunk.length;) {
        const part = chunk.subarray(at, at + batch.length - length);
        batch.set(part, length);
        at += part.length;
        if ((length += part.length) === batch.length) yield flush();
      }
    }
    yield flush();
  } finally {
    try {
      // Keep the bytes that arrived before a failure: they may still help to plan a smaller step.
      flush();
    } finally {
      closeSync(fd);
    }
  }
}

/** Yields a file in pieces. Each piece is valid until the next. */
async function* readPieces(path: string): AsyncGenerator<Buffer> {
  const file = await open(path);
  try {
    const buffer = Buffer.allocUnsafeSlow(MiB);
    for (let read: number; (read = (await file.read(buffer, 0, MiB)).bytesRead) > 0;)
      yield buffer.subarray(0, read);
  } finally {
    await file.close();
  }
}

/** Scans `pieces`, which are the bytes of the file at `path`, and then finishes the indexing. */
async function scanAndIndex(
  pieces: AsyncIterable<Buffer>,
  path: string,
  options: IndexOptions,
): Promise<IndexedPack> {
  const { format, limits, shallow = [], strict = false, report, signal } = options;
  const memoryBytes = options.maxMemoryBytes ?? usableMemoryBytes();
  const passOptions: PassOptions = { format, limits, shallow, strict, memoryBytes };
  const pass = new FirstPass(passOptions);
  const pool = new ResolverPool(path, pass, passOptions, options);
  const scanner = new PackScanner(format, limits, pass);
  const fileHash = createHash("sha256");
  const rethrow = (error: unknown): never => {
    throw signal?.aborted ? error : toPackError(error);
  };
  let bytes = 0;
  try {
    for await (const piece of pieces) {
      signal?.throwIfAborted();
      fileHash.update(piece);
      bytes += piece.length;
      withPackErrors(() => scanner.write(piece));
      report?.({
        kind: "progress",
        phase: "receiving",
        unit: "objects",
        done: scanner.scanned,
        total: pass.objectCount,
        bytes,
      });
      await pool.keepUp(bytes).catch(rethrow);
    }
    const received = { path, bytes, packHash: scanner.end(), sha256: fileHash.digest("hex") };
    options.onSpooled?.(path);
    return await finish(received, pass, pool, options).catch(rethrow);
  } finally {
    await pool.stop();
  }
}

/** Does everything that needs the whole pack: the remaining deltas, the links, the idx and the last checks. */
async function finish(
  received: PackOnDisk,
  pass: FirstPass,
  pool: ResolverPool,
  options: IndexOptions,
): Promise<IndexedPack> {
  const { format, limits, dir, strict = false, report, signal } = options;

  const idWidth = idBytes(format);
  const { job, inspections } = await pool.finish(received.bytes);
  const { table } = job;
  const isThin = job.refChildren.some(Boolean);
  const { packHash, ...file } = isThin
    ? await completeThinPack(job, pass.inspector, join(dir, "completed.pack"), options)
    : received;

  checkExpansion(pass.expandedBytes, file.bytes, limits);

  const entries = { ...table, ids: asBuffer(table.ids) };
  const order = new IdOrder(entries.ids, table.count, idWidth, byDepth(table));
  const hasDuplicate = order.duplicate >= 0;
  if (hasDuplicate && strict && !isThin) {
    const id = entries.ids.toString("hex", order.duplicate * idWidth, (order.duplicate + 1) * idWidth);
    throw new PackvaultError("malformed-object", `object ${id} is in the pack twice`, {
      remedy: "Without --strict one copy is dropped.",
    });
  }
  // Checking the links frees their memory, so it comes before the idx is allocated.
  const linkSets = inspections.map(({ links }) => links);
  const outside = checkLinks(linkSets, order, table.types, idWidth);
  let pack: WrittenPack = {
    ...file,
    objectCount: table.count,
    ...encodeIdx(entries, packHash, format, order.entries),
  };
  const packIndex = new PackIndex(pack.idx, pack.types, format);

  const findings = inspections.map((inspection) => inspection.findings);
  const objects = new LocalObjects([{ path: pack.path, index: packIndex }], format, limits);
  try {
    findings.push(await checkSpecialFiles(inspections, objects, options));
    if (hasDuplicate) pack = await writePack(objects, join(dir, "distinct.pack"), { signal });
  } finally {
    objects.close();
  }
  for (const message of describeFindings(mergeFindings(findings))) report?.({ kind: "warning", message });

  const pointers = new Map(
    inspections
      .flatMap(({ lfsPointers }) => lfsPointers)
      .map((pointer) => [`${pointer.oid} ${pointer.size}`, pointer]),
  );
  const lfsPointers = [...pointers.keys()].sort().map((key) => pointers.get(key)!);
  return {
    ...pack,
    receivedBytes: received.bytes,
    expandedBytes: pass.expandedBytes,
    thinBases: table.count - pass.objectCount,
    outside,
    lfsPointers,
  };
}

/**
 * Returns a comparison that orders two copies of an object by the length of their delta chains. Lookups find the
 * first copy, and if that has the shorter chain, no chain of ref deltas can form a cycle.
 */
function byDepth({ count, bases }: EntryTable): (a: number, b: number) => number {
  const depths = new Int32Array(count);
  const depthOf = (entry: number): number => {
    const chain: number[] = [];
    for (; depths[entry] === 0 && bases[entry] !== 0; entry = bases[entry]! - 1) chain.push(entry);
    let depth = depths[entry]!;
    for (const link of chain.reverse()) depths[link] = ++depth;
    return depth;
  };
  return (a, b) => depthOf(a) - depthOf(b) || a - b;
}

/**
 * Runs local work, and converts its failure with `toPackError`. The download's own errors must reach the caller
 * unchanged, so only local work is wrapped.
 */
function withPackErrors<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw toPackError(error);
  }
}
