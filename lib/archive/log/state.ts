/**
 * An archive's state, which is what its log adds up to at one entry, and how an entry changes it. There is no I/O
 * here. Once handed out, a state is never changed in place, so an earlier one can be compared with a later.
 */
import type { Oid } from "../../git/object-id.ts";
import type { Head, Refs } from "../../git/refs.ts";
import { copiedAfter, expiryAfterCopied } from "./copied.ts";
import { type Expiry, isExpired } from "./expiry.ts";
import type {
  Change,
  Contents,
  LfsRecord,
  LogEntry,
  Manifest,
  PackRecord,
  Position,
  StepPlan,
  StepState,
  ViewChange,
} from "./format.ts";
import { maxReports } from "./format.ts";
import { interimAfter, loggedRefs } from "./interim.ts";

/** The manifest's fields, with maps in place of its two large records. */
export interface State extends Position, Omit<Contents, "refs" | "lfs"> {
  refs: Refs;
  lfs: Map<string, LfsRecord>;
}

/** What a snapshot shows of the source. */
export interface View {
  refs: Refs;
  head: Head | null;
  shallow: Oid[];
}

/** Returns the state before the first log entry. */
export function emptyState(): State {
  return {
    format: 1,
    repository: "",
    objectFormat: "sha1",
    entry: 0,
    entrySha256: null,
    time: null,
    base: 0,
    bytesSinceBase: 0,
    snapshot: null,
    keptFrom: 1,
    head: null,
    refs: new Map(),
    shallow: [],
    shallowSource: [],
    packs: [],
    lfs: new Map(),
    submodules: null,
    progress: null,
    lost: { entries: [], snapshots: [] },
  };
}

export function fromManifest(manifest: Manifest): State {
  return {
    ...manifest,
    refs: new Map(Object.entries(manifest.refs)),
    lfs: new Map(Object.entries(manifest.lfs)),
  };
}

export function toManifest(state: State): Manifest {
  return { ...state, refs: Object.fromEntries(state.refs), lfs: Object.fromEntries(state.lfs) };
}

/** Returns what a checkpoint stores: the state without its position in the log. */
export function contentsOf(state: State): Contents {
  const {
    format,
    repository,
    objectFormat,
    entry,
    entrySha256,
    time,
    timeFell,
    base,
    bytesSinceBase,
    ...contents
  } = toManifest(state);
  return contents;
}

/** A log entry with the size and SHA-256 of its file. */
export interface StoredEntry {
  entry: LogEntry;
  bytes: number;
  sha256: string;
}

/** Returns the state after `entries`, or `start` itself if there are none. Does not change `start`. */
export function applyEntries(start: State, entries: readonly StoredEntry[]): State {
  if (entries.length === 0) return start;
  let state = copyState(start);
  for (const stored of entries) state = advance(state, stored);
  return state;
}

/** Returns a state with maps of its own, which later entries may change in place. */
export function copyState(state: State): State {
  return { ...state, refs: new Map(state.refs), lfs: new Map(state.lfs) };
}

/** Returns the state after one entry. Do not use `state` afterwards: for speed, its maps are changed in place. */
export function advance(state: State, { entry, bytes, sha256 }: StoredEntry): State {
  const position: Position = {
    format: entry.format,
    repository: entry.repository,
    objectFormat: entry.objectFormat,
    entry: entry.entry,
    entrySha256: sha256,
    time: entry.time,
    timeFell: entry.timeFell,
    base: entry.base,
    bytesSinceBase: entry.checkpoint ? 0 : state.bytesSinceBase + bytes,
  };
  if (entry.checkpoint) return fromManifest({ ...position, ...entry.checkpoint });

  for (const [name, { new: id, peeled }] of Object.entries((!entry.interim && entry.refs) || {})) {
    // Refs stay in the order of their last change, so that a fetch can offer the most recent as haves.
    state.refs.delete(name);
    if (id) state.refs.set(name, peeled ? { id, peeled } : { id });
  }
  for (const [oid, record] of Object.entries(entry.lfs ?? {})) {
    if (record) state.lfs.set(oid, record);
    else state.lfs.delete(oid);
  }
  const retired = new Set(entry.packs?.retired.map((pack) => pack.name));
  const { deepened } = entry;
  return {
    ...state,
    ...position,
    snapshot:
      entry.kind === "snapshot" && !entry.interim
        ? { number: entry.entry, time: entry.time, ...(deepened && { deepened }) }
        : state.snapshot,
    keptFrom: entry.keptFrom ?? state.keptFrom,
    expired: entry.expired ?? state.expired,
    ...(entry.copied && entry.kind === "snapshot" && expiryAfterCopied(state, entry)),
    copied: copiedAfter(state.copied, entry),
    head: entry.head ? entry.head.new : state.head,
    shallow: entry.shallow
      ? amended(state.shallow, entry.shallow.added, entry.shallow.removed)
      : state.shallow,
    shallowSource: entry.shallowSource ?? state.shallowSource,
    packs: [...state.packs.filter((pack) => !retired.has(pack.name)), ...(entry.packs?.added ?? [])],
    submodules: entry.submodules === undefined ? state.submodules : entry.submodules,
    progress: stepStateAfter(state.progress, entry),
    lost: entry.lost ?? state.lost,
    profile: entry.profile?.new ?? state.profile,
    interim: interimAfter(state.interim, entry),
    reports: entry.reports ? [...(state.reports ?? []), ...entry.reports].slice(-maxReports) : state.reports,
  };
}

/** Returns a copy of the view after the state's last entry. It is the latest snapshot's, unless an interim one follows. */
export function loggedView(state: View & Pick<State, "interim">): View {
  return { refs: loggedRefs(state), head: state.head, shallow: state.shallow };
}

/** Returns the view before `change`. Do not use `view` afterwards: for speed, its refs are changed in place. */
export function rewind(view: View, change: ViewChange): View {
  for (const [name, { old }] of Object.entries(change.refs ?? {})) {
    if (old) view.refs.set(name, { id: old });
    else view.refs.delete(name);
  }
  return {
    refs: view.refs,
    head: change.head ? change.head.old : view.head,
    shallow: change.shallow
      ? amended(view.shallow, change.shallow.removed, change.shallow.added)
      : view.shallow,
  };
}

/** Returns the distinct ids of a view's refs, and of HEAD if it is detached. */
export function tipsOf({ refs, head }: Pick<View, "refs" | "head">): Oid[] {
  const tips = new Set(Array.from(refs.values(), (ref) => ref.id));
  if (head && "id" in head) tips.add(head.id);
  return [...tips];
}

/** Returns the snapshots that a repair could not save, and that have not expired. */
export function lostSnapshotsOf(state: State): number[] {
  return state.lost.snapshots.filter((number) => !isExpired(state, number));
}

/** Returns the kept snapshots that are lost or inferred. */
export function snapshotsInDoubt(state: Pick<State, "lost"> & Expiry): number[] {
  const { snapshots, inferred = [] } = state.lost;
  return [...snapshots, ...inferred].filter((number) => !isExpired(state, number));
}

/** Whether there are any. It is then unknown which objects the archive can do without. */
export function isInDoubt(state: Pick<State, "lost"> & Expiry): boolean {
  return snapshotsInDoubt(state).length > 0;
}

/** Returns every commit whose parents the archive may lack, including those of an unfinished deepening. */
export function shallowCommitsOf(state: State): Oid[] {
  return [...state.shallow, ...(state.progress?.deepening?.cut ?? [])];
}

/** Returns the packs that snapshots can need: the live packs, less those of an unfinished fetch in steps. */
export function snapshotPacks({ packs, progress }: State): PackRecord[] {
  const stepPacks = new Set(progress?.packs);
  return packs.filter(({ name }) => !stepPacks.has(name));
}

/**
 * Returns the change that abandons an unfinished fetch in steps. Its packs stay live, except those of an unfinished
 * deepening: they hold commits whose parents are missing, so the archive would not be closed.
 */
export function abandonment({ packs, progress }: State): Pick<Change, "step" | "packs"> {
  const deepeningPacks = new Set(progress?.deepening?.packs);
  const retired = packs.filter(({ name }) => deepeningPacks.has(name));
  return { step: null, ...(retired.length > 0 && { packs: { added: [], retired } }) };
}

/** Returns `ids` with `added` and without `removed`, sorted and free of duplicates. */
export function amended(ids: readonly Oid[], added: readonly Oid[], removed: readonly Oid[]): Oid[] {
  const result = new Set([...ids, ...added]);
  for (const id of removed) result.delete(id);
  return [...result].sort();
}

/** Returns the step state after an entry. A snapshot ends the fetch in steps, and so does `step: null`. */
function stepStateAfter(before: StepState | null, entry: LogEntry): StepState | null {
  if (entry.kind === "snapshot" || entry.step === null) return null;
  if (entry.step === undefined) return before;
  const { tips = [], ...plan } = entry.step;
  const added = entry.packs?.added ?? [];
  const progress = { ...(before ?? emptyStepState(entry.time)), ...plan };
  const done = new Set(tips);
  return {
    ...progress,
    checkpoints: progress.checkpoints.filter((id) => !done.has(id)),
    steps: progress.steps + added.length,
    bytes: added.reduce((sum, { pack }) => sum + pack.bytes, progress.bytes),
    tips: [...progress.tips, ...tips],
    packs: [...progress.packs, ...added.map((pack) => pack.name)],
  };
}

export const noPlan: StepPlan = { checkpoints: [], stride: 1, blobsOf: null, deepening: null };

function emptyStepState(startedAt: string): StepState {
  return { startedAt, steps: 0, bytes: 0, tips: [], packs: [], ...noPlan };
}
