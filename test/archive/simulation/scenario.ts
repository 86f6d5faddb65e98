/** The simulation's own record of what has happened to one archive, against which the library is checked. */
import { entryNumberOf } from "../../../lib/archive/log/keys.ts";
import type { File } from "./memory-store.ts";

export const dayMs = 24 * 3600_000;

export class Scenario {
  round = 0;
  nowMs = Date.UTC(2026, 0, 1);
  version: number;
  files = new Map<string, File>();
  /** The files at the end of each earlier round, as a versioned bucket keeps them. */
  earlier: Map<string, File>[] = [];
  /** Each snapshot that a run reported, the version that the run listed, and the LFS objects that it then had. */
  acknowledged: { snapshot: number; version: number; lfs: string[] }[] = [];
  /** Versions whose entries were lost without a trace. Their objects must still be kept. */
  forgotten: number[] = [];
  /** Snapshots below this have been expired by some prune. */
  keptFrom = 1;
  /** And so have these. */
  expired = new Set<number>();

  isDamaged = false;
  /** The intact copies of the log entries, packs and LFS objects that are now lost or corrupt. */
  originals = new Map<string, File>();
  /** Derived files that were corrupted. They count as such until they are written again. */
  corrupted = new Set<File>();
  /** For a lost entry, the entries of the repairs that could read the state before and after it. */
  repairsOf = new Map<number, number[]>();
  /** Snapshots whose refs, at some time, could not be worked out from the stored files. */
  unrecoverable = new Set<number>();
  /** A repair may have had to take HEAD, or all refs, from a file that nothing confirms. */
  isHeadInDoubt = false;
  areRefsInDoubt = false;

  constructor(
    readonly seed: number,
    /** The archive's key, with a slash. */
    readonly prefix: string,
  ) {
    this.version = seed % 6;
  }

  /** The options for every run. Only LFS objects need a grace period, so seeds without LFS have none. */
  get settings() {
    return this.seed % 2 ? { lfs: true, graceMs: dayMs } : { lfs: false, graceMs: 0 };
  }

  get kept() {
    return this.acknowledged.filter(
      ({ snapshot }) => snapshot >= this.keptFrom && !this.expired.has(snapshot),
    );
  }

  /** The numbers of the log entries that are lost or corrupt. */
  get lostEntries() {
    return [...this.originals.keys()].flatMap((key) => this.entryNumber(key) ?? []).sort((a, b) => a - b);
  }

  /** The sound log entries, by number. */
  get entries() {
    const sound = [...this.files].filter(([key]) => this.entryNumber(key) && !this.originals.has(key));
    return new Map(sound.map(([key, { data }]) => [this.entryNumber(key), JSON.parse(data.toString())]));
  }

  /** The latest snapshot, if the manifest is sound, covers the whole log, and does not call it lost. */
  get snapshotInManifest() {
    if (this.entryNamedIn("manifest.json") < Math.max(1, ...this.lostEntries, ...this.entries.keys()))
      return undefined;
    const { snapshot, lost } = JSON.parse(this.files.get(`${this.prefix}manifest.json`).data.toString());
    return lost.snapshots.includes(snapshot?.number) ? undefined : snapshot?.number;
  }

  entryNumber(key: string) {
    return entryNumberOf(key.slice(this.prefix.length));
  }

  /** The entry that a derived file was written for, if the file is there and not corrupt; else 0. */
  entryNamedIn(name: "manifest.json" | "status.json" | "packed-refs") {
    const file = this.files.get(this.prefix + name);
    if (!file || this.corrupted.has(file)) return 0;
    const text = file.data.toString();
    if (name === "packed-refs") return Number(/snapshot-(\d+)/.exec(text)[1]);
    return (name === "status.json" ? JSON.parse(text).summary : JSON.parse(text))?.entry ?? 0;
  }

  copy(): Scenario {
    const copyOf = (value) =>
      value instanceof Map || value instanceof Set
        ? new value.constructor(value)
        : (value.slice?.() ?? value);
    const fields = Object.entries(this).map(([name, value]) => [name, copyOf(value)]);
    return Object.assign(new Scenario(this.seed, this.prefix), Object.fromEntries(fields));
  }
}
