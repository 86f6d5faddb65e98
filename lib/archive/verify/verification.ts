/** The checks of an archive's stored files, and what they found. `verify` reports that, and `repair` acts on it. */
import { isDeepStrictEqual } from "node:util";
import { hasCode } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { IndexedPack } from "../../pack/index/index-pack.ts";
import { derivedFiles, isCurrent } from "../log/derived-files.ts";
import type { PackRecord } from "../log/format.ts";
import { entryKey, lfsKey, logPrefix, manifestKey, packKey, packPrefix } from "../log/keys.ts";
import { readEntries } from "../log/log.ts";
import { advance, emptyState, type State, type StoredEntry, toManifest } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { Problem, VerifyResult } from "../open/results.ts";
import { ArchivedObjects } from "../packs/archived-objects.ts";
import { faultyPackFiles } from "../packs/live-packs.ts";
import { assertRoomFor } from "../packs/local-packs.ts";
import { reindexStream } from "../packs/reindex.ts";
import { faultOf, measureStoredFile, recordOf } from "../packs/stored-file.ts";
import { previousSha256 } from "../snapshots/hash-chain.ts";
import { keptSnapshots } from "../snapshots/kept-snapshots.ts";

/** The contents that have been found intact, so that a later run can skip them. */
export interface VerifiedSoFar {
  /** The names of packs. */
  packs: string[];
  /** LFS objects are verified in the order of their oids. This is the last. */
  lfsUpTo: string;
  /** The last log entry that has been checked. */
  logUpTo?: number;
  /** Set once all have been. Snapshots' tips are then looked up from the latest down, and this is the lowest so far. */
  tipsFrom?: number;
}

const lfsBatchSize = 32;
const snapshotBatchSize = 64;

/**
 * One pass of checks over an archive. `run` does them all, and a repair calls them one by one between its own
 * stages. The findings collect in the fields here, and so are still known if the deadline stops a check halfway.
 */
export class Verification {
  readonly problems: Problem[] = [];
  readonly checked: VerifyResult["checked"] = {
    entries: 0,
    snapshots: 0,
    packs: 0,
    objects: 0,
    lfsObjects: 0,
  };
  /** The log entries that are missing, damaged or outside the hash chain. */
  readonly lostEntries = new Set<number>();
  /** Those of `lostEntries` that no repair has recorded yet. */
  readonly newlyLostEntries: number[] = [];
  /** The LFS objects that are recorded as stored, but are missing or damaged. */
  readonly badLfs: LfsPointer[] = [];
  /** The LFS pointers in the packs that the log has no record of. */
  readonly unrecordedLfs: LfsPointer[] = [];
  /** The state that replaying the log gives, if the manifest disagrees with it. */
  stateFromLog: State | undefined;
  /** Whether a damaged idx kept some links between objects from being checked. */
  private hasUncheckedLinks = false;
  private readonly archived: ArchivedObjects;
  private readonly messages = new Set<string>();

  constructor(
    private readonly archive: OpenArchive,
    public soFar: VerifiedSoFar = { packs: [], lfsUpTo: "" },
  ) {
    this.archived = new ArchivedObjects(archive);
  }

  /** Records a problem, once. Its message is the key followed by `fault`, such as "is missing". */
  addProblem(kind: Problem["kind"], key: string, fault: string): void {
    const message = `${key} ${fault}`;
    if (!this.messages.has(message)) this.problems.push({ kind, key, message });
    this.messages.add(message);
  }

  /** Whether a problem of any of these kinds has been found. */
  hasProblem(...kinds: Problem["kind"][]): boolean {
    return this.problems.some(({ kind }) => kinds.includes(kind));
  }

  /** Loads the archive, however damaged its log, and runs the quick checks or the full ones. */
  async run({ quick }: { quick: boolean }): Promise<void> {
    const { archive } = this;
    const guess = await archive.loadLeniently();
    if (archive.state.entry === 0)
      return this.addProblem("log", logPrefix, "is lost, though packs are stored");
    await this.verifyDerivedFiles();
    if (quick) {
      await this.verifyPresence();
    } else {
      await this.verifyContents();
      // The log goes first, since the search for tips cannot resume past an entry that is damaged.
      if (this.soFar.tipsFrom === undefined) await this.verifyLog();
      await this.verifyTips();
    }
    if (guess && !this.hasProblem("log"))
      this.addProblem("log", logPrefix, `cannot be followed from entry ${guess.from}`);
  }

  /** Checks that the manifest could be read, and that the derived files match the state. */
  async verifyDerivedFiles(): Promise<void> {
    const { store, state, published } = this.archive;
    if (!published && state.snapshot) this.addProblem("derived", manifestKey, "is missing or damaged");
    if (published && published !== state)
      return this.archive.warn("The derived files are behind the log; the next run finishes them");
    const faults = await mapParallel([...derivedFiles(state)], 8, async ([key, expected]) => {
      const found = await store.read(key);
      return isCurrent(key, found, expected) ? [] : [{ key, found }];
    });
    // The files may show an entry that another run has committed since.
    if (faults.flat().length === 0 || (await store.stat(entryKey(state.entry + 1)))) return;
    for (const { key, found } of faults.flat())
      this.addProblem("derived", key, found ? "disagrees with the log" : "is missing");
  }

  /** The quick check: one listing must show every log entry, pack file and LFS object, at any recorded size. */
  private async verifyPresence(): Promise<void> {
    const { store, state } = this.archive;
    const files = new Map<string, { bytes: number }>();
    for await (const { key, bytes } of store.list("")) files.set(key, { bytes });
    const { checked } = this;
    for (let number = 1; number <= state.entry; number++, checked.entries++) {
      if (!files.get(entryKey(number))?.bytes && !state.lost.entries.includes(number))
        this.addProblem("log", entryKey(number), "is missing");
    }
    checked.packs += state.packs.length;
    for (const { key, part, fault } of faultyPackFiles(state.packs, files))
      this.addProblem(part === "pack" ? "pack" : "index", key, fault);
    for (const [oid, record] of state.lfs) {
      if (record.state !== "stored") continue;
      checked.lfsObjects++;
      const fault = faultOf(files.get(lfsKey(oid)), { bytes: record.size, sha256: oid });
      if (fault) this.addProblem("lfs", lfsKey(oid), fault);
    }
  }

  /** Checks each log entry's checksum and its hash of the one before, and that replaying them gives the state. It resumes at `soFar`. */
  async verifyLog(): Promise<void> {
    const { store, state, budget } = this.archive;
    const recordedAsLost = new Set(state.lost.entries);
    const addLostEntry = (number: number, fault: string): void => {
      if (this.lostEntries.has(number)) return;
      this.lostEntries.add(number);
      if (recordedAsLost.has(number)) return;
      this.newlyLostEntries.push(number);
      this.addProblem("log", entryKey(number), fault);
    };
    // The replay needs every entry from the last checkpoint on.
    const first = Math.max(1, Math.min(this.soFar.logUpTo ?? 1, state.base));
    /** Undefined from a lost entry until the next checkpoint. */
    let replayed = first === 1 ? emptyState() : undefined;
    let previous: StoredEntry | undefined;
    for await (const { number, stored } of readEntries(store, first, state.entry, 1)) {
      budget.require();
      if (!stored) {
        addLostEntry(number, "is missing or damaged");
        replayed = undefined;
      } else {
        if (previous && (previousSha256(stored.entry) ?? previous.sha256) !== previous.sha256) {
          addLostEntry(number - 1, "is not the entry that the next one follows");
          replayed = undefined;
        }
        if (replayed || stored.entry.checkpoint) replayed = advance(replayed ?? emptyState(), stored);
        this.checked.entries++;
      }
      previous = stored;
      if (this.isIntact() && number > (this.soFar.logUpTo ?? 0) && number <= state.base)
        this.soFar = { ...this.soFar, logUpTo: number };
    }
    if (previous && previous.sha256 !== state.entrySha256)
      addLostEntry(state.entry, "is not the entry that the manifest was made from");
    else if (replayed && !isSameState(replayed, state)) {
      this.stateFromLog = replayed;
      this.addProblem("derived", manifestKey, "disagrees with the log");
    }
    if (this.isIntact()) this.soFar = { ...this.soFar, tipsFrom: state.entry + 1 };
  }

  /**
   * Checks every byte of the live packs and stored LFS objects, and that no object lacks one that it links to. It
   * skips what `soFar` lists, and extends `soFar` until it finds anything wrong.
   */
  async verifyContents(): Promise<void> {
    const { state, budget } = this.archive;
    for (const pack of state.packs.filter(({ name }) => !this.soFar.packs.includes(name))) {
      budget.require();
      await this.verifyPack(pack);
      if (this.isIntact()) this.soFar = { ...this.soFar, packs: [...this.soFar.packs, pack.name] };
    }
    const oids = [...state.lfs.keys()]
      .filter((oid) => oid > this.soFar.lfsUpTo && state.lfs.get(oid)!.state === "stored")
      .sort();
    for (let next = 0; next < oids.length; next += lfsBatchSize) {
      budget.require();
      const batch = oids.slice(next, next + lfsBatchSize);
      await mapParallel(batch, 8, (oid) => this.verifyLfsObject(oid));
      if (this.isIntact()) this.soFar = { ...this.soFar, lfsUpTo: batch.at(-1)! };
    }
  }

  /** Indexes a pack afresh, compares the result with the log and the stored indexes, and follows its links. */
  private async verifyPack(record: PackRecord): Promise<void> {
    const { archive, archived } = this;
    const key = packKey(record.name, "pack");
    await assertRoomFor(archive, record.pack.bytes, `checking ${key}`);
    const { pack, fault } = await reindexPack(archive, record);
    this.checked.packs++;
    for (const part of ["idx", "types"] as const) {
      const stored = await archive.store.read(packKey(record.name, part));
      const indexFault = faultOf(stored && recordOf(stored), pack ? recordOf(pack[part]) : record[part]);
      if (indexFault) this.addProblem("index", packKey(record.name, part), indexFault);
    }
    if (!pack) return this.addProblem("pack", key, fault);

    this.checked.objects += pack.objectCount;
    for (const pointer of pack.lfsPointers) {
      const known = archive.state.lfs.get(pointer.oid);
      if (pointer.size === 0 || (known && !("at" in known))) continue;
      this.unrecordedLfs.push(pointer);
    }
    const [link] = await this.unlessIndexIsDamaged(archived.brokenLinks(pack.outside));
    if (link) this.addProblem("connectivity", key, `refers to ${link.id}, which is not archived`);
  }

  private async verifyLfsObject(oid: string): Promise<void> {
    const { store, state, budget } = this.archive;
    const { size } = state.lfs.get(oid)!;
    const found = await measureStoredFile(store, lfsKey(oid), budget.signal);
    const fault = faultOf(found, { bytes: size, sha256: oid });
    this.checked.lfsObjects++;
    if (!fault) return;
    this.badLfs.push({ oid, size });
    this.addProblem("lfs", lfsKey(oid), fault);
  }

  /** Checks that the tips of every kept snapshot are archived. If no pack has a broken link, so is all below them. */
  async verifyTips(): Promise<void> {
    const { archived } = this;
    const tips = new Set<string>();
    const lookUp = async (tipsFrom: number): Promise<void> => {
      const [absent] = await this.unlessIndexIsDamaged(archived.lacking([...tips]));
      if (absent && !this.hasProblem("connectivity"))
        this.addProblem(
          "connectivity",
          manifestKey,
          `keeps a snapshot with ${absent}, which is not archived`,
        );
      if (this.isIntact()) this.soFar = { ...this.soFar, tipsFrom };
      tips.clear();
    };
    const upTo = (this.soFar.tipsFrom ?? Infinity) - 1;
    for await (const { number, newTips } of keptSnapshots(this.archive, { upTo })) {
      if (this.archive.state.lost.snapshots.includes(number)) continue;
      for (const id of newTips) tips.add(id);
      if (++this.checked.snapshots % snapshotBatchSize === 0) await lookUp(number);
    }
    await lookUp(1);
    if (this.hasUncheckedLinks && !this.hasProblem("index"))
      this.addProblem("index", packPrefix, "holds an idx that cannot be read");
  }

  /** Whether nothing wrong has been found, so that what has been checked may be skipped by a later run. */
  private isIntact(): boolean {
    return this.problems.length + this.unrecordedLfs.length === 0 && !this.hasUncheckedLinks;
  }

  /** Returns what a lookup found, or nothing if it met a damaged idx. The check of that idx's own pack reports it. */
  private async unlessIndexIsDamaged<T>(lookup: Promise<T[]>): Promise<T[]> {
    try {
      return await lookup;
    } catch (error) {
      if (!hasCode(error, "damaged", "corrupt-pack")) throw error;
      this.hasUncheckedLinks = true;
      return [];
    }
  }
}

/** Indexes a live pack afresh, which rehashes every object. Returns the result if it matches the log, or the fault. */
async function reindexPack(
  archive: OpenArchive,
  record: PackRecord,
): Promise<{ pack: IndexedPack; fault?: undefined } | { pack?: undefined; fault: string }> {
  const key = packKey(record.name, "pack");
  const { store, budget } = archive;
  const chunks = await store.stream(key, budget.signal);
  if (!chunks) return { fault: "is missing" };
  try {
    const pack = await reindexStream(archive, chunks);
    const fault = faultOf({ bytes: pack.receivedBytes, sha256: pack.sha256 }, record.pack);
    return fault ? { fault } : { pack };
  } catch (error) {
    if (hasCode(error, "corrupt-pack", "missing-object", "malformed-object"))
      return { fault: `is corrupt (${error.problem})` };
    if (!hasCode(error, "limit", "too-large")) throw error;
    // Compare the checksum, since a flipped bit in a size looks like an object past a limit.
    const fault = faultOf(await measureStoredFile(store, key, budget.signal), record.pack);
    if (!fault) throw error;
    return { fault };
  }
}

function isSameState(a: State, b: State): boolean {
  const plain = (state: State): unknown => JSON.parse(JSON.stringify(toManifest(state)));
  return isDeepStrictEqual(plain(a), plain(b));
}
