/** Reads log entries from the store, and appends new ones. */
import { randomBytes } from "node:crypto";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { type ObjectFormat, sha256 } from "../../git/object-id.ts";
import type { Store } from "../../store/store.ts";
import { isFollowing } from "./copied.ts";
import { damaged, decodeEntry, encodeDocument } from "./document.ts";
import type { Change, LogEntry, Profile } from "./format.ts";
import { storedUpdates } from "./interim.ts";
import { entryKey, entryNumberOf, logPrefix } from "./keys.ts";
import { profileChange } from "./profile.ts";
import { contentsOf, emptyState, applyEntries, type State, type StoredEntry } from "./state.ts";

/** Opening any snapshot reads at most this many entries. */
const maxEntriesPerCheckpoint = 1000;
const minEntriesPerCheckpoint = 64;
/** A writer whose clock is behind by no more than this takes the last entry's time, since good clocks differ too. */
const maxDriftMs = 5 * 60_000;

/** What a repair's entry names as `previous` when the entry before it is lost along with its hash. */
export const unknownSha256 = sha256("");

async function readEntry(store: Store, number: number): Promise<StoredEntry | undefined> {
  const key = entryKey(number);
  const bytes = await store.read(key);
  if (!bytes) return undefined;
  const entry = decodeEntry(bytes, key);
  if (entry.entry !== number) throw damaged(`${key} holds entry ${entry.entry}`);
  return { entry, bytes: bytes.length, sha256: sha256(bytes) };
}

/** Reads one log entry. Throws `damaged` if it is missing or damaged. */
export async function requireEntry(store: Store, number: number): Promise<StoredEntry> {
  const stored = await readEntry(store, number);
  if (!stored) throw damaged(`${entryKey(number)} is missing`);
  return stored;
}

type EntryOrError = { number: number } & (
  { stored: StoredEntry } | { stored?: undefined; error: PackvaultError }
);

/** Yields entries `from` to `to` inclusive, in either direction. A missing or damaged entry comes with its error. */
export async function* readEntries(
  store: Store,
  from: number,
  to: number,
  direction: 1 | -1,
): AsyncGenerator<EntryOrError> {
  // Batches start small, since many callers stop after a few entries.
  for (
    let next = from, batchSize = 4;
    (to - next) * direction >= 0;
    batchSize = Math.min(batchSize * 2, 32)
  ) {
    const numbers = Array.from(
      { length: Math.min(batchSize, Math.abs(to - next) + 1) },
      (_, nth) => next + nth * direction,
    );
    next += numbers.length * direction;
    yield* await mapParallel(numbers, batchSize, async (number): Promise<EntryOrError> => {
      try {
        return { number, stored: await requireEntry(store, number) };
      } catch (error) {
        if (!hasCode(error, "damaged")) throw error;
        return { number, error };
      }
    });
  }
}

/** Returns the highest entry number in a listing of the log; 0 for none. */
export async function lastEntryNumber(store: Store): Promise<number> {
  let last = 0;
  for await (const { key } of store.list(logPrefix)) last = Math.max(last, entryNumberOf(key) ?? 0);
  return last;
}

/** Returns the state after one entry, without the manifest: it reads from the checkpoint before that entry. */
export async function stateAt(store: Store, number: number): Promise<State> {
  if (number === 0) return emptyState();
  const last = await requireEntry(store, number);
  const entries: StoredEntry[] = [];
  for await (const reading of readEntries(store, Math.max(last.entry.base, 1), number - 1, 1)) {
    if (!reading.stored) throw reading.error;
    entries.push(reading.stored);
  }
  entries.push(last);
  entries.slice(1).forEach(({ entry }, nth) => assertFollows(entry, entries[nth]!.sha256));
  return applyEntries(emptyState(), entries);
}

/** Reads and applies the entries after `state`. Returns `state` itself if there are none. */
export async function rollForward(store: Store, state: State): Promise<State> {
  return applyEntries(state, await entriesAfter(store, state));
}

/** Reads the entries after `state`, up to the end of the log. */
export async function entriesAfter(store: Store, state: State): Promise<StoredEntry[]> {
  const entries: StoredEntry[] = [];
  for (
    let stored;
    (stored = await readEntry(store, state.entry + entries.length + 1));
    entries.push(stored)
  ) {
    assertFollows(stored.entry, entries.at(-1)?.sha256 ?? state.entrySha256);
  }
  return entries;
}

function assertFollows(entry: LogEntry, previousSha256: string | null): void {
  if (entry.previous !== previousSha256) {
    throw damaged(`the hash chain breaks between entries ${entry.entry - 1} and ${entry.entry}`);
  }
}

/** What every log entry records besides its change. */
interface EntryStamp {
  time: Date;
  /** For a copied entry: its time in the original. */
  originalTime?: string;
  repository: string;
  objectFormat: ObjectFormat;
  /** It is recorded only where it differs from the state's. */
  profile?: Profile;
}

/**
 * The commit point: stores `change` as the entry after `state`, and returns the new state. Throws `conflict` if
 * another run wrote that entry first.
 */
export async function appendEntry(
  store: Store,
  state: State,
  change: Change,
  stamp: EntryStamp,
): Promise<State> {
  const entry = draftEntry(state, change, stamp);
  const key = entryKey(entry.entry);
  const bytes = encodeDocument(entry);
  // A write may succeed though its reply is lost, and its retry then finds the key taken. So compare the bytes.
  const isOurs = async (): Promise<boolean> => (await store.read(key))?.equals(bytes) ?? false;
  const created = await store.create(key, bytes).catch(async (error: unknown) => {
    if (await isOurs().catch(() => false)) return true;
    throw error;
  });
  if (!created && !(await isOurs())) {
    throw new PackvaultError("conflict", "other runs kept changing this archive", {
      remedy: "Run it again when they have finished.",
      retryable: true,
    });
  }
  return applyEntries(state, [{ entry, bytes: bytes.length, sha256: sha256(bytes) }]);
}

function draftEntry(state: State, change: Change, stamp: EntryStamp): LogEntry {
  const { repository, objectFormat } = stamp;
  const lastMs = Date.parse(state.time ?? "") || 0;
  // A copy's own entries repeat the last time, since snapshots from before they were written may still be copied.
  const isUpkeepOfCopy = change.kind !== "snapshot" && isFollowing(state);
  const givenTime = stamp.originalTime ?? (isUpkeepOfCopy ? state.time : null);
  const ms = givenTime ? Date.parse(givenTime) : stamp.time.getTime();
  const isTimeFalling = ms < lastMs - maxDriftMs;
  const time = new Date(isTimeFalling ? ms : Math.max(ms, lastMs)).toISOString();
  const profile = profileChange(state, stamp.profile, time);
  const entry: LogEntry = {
    // A reader of format 1 bisects by time, and takes any repository of a name for the same.
    format: isTimeFalling || profile || needsFormat2(change) ? 2 : state.format,
    entry: state.entry + 1,
    time,
    writtenAt: givenTime ? stamp.time.toISOString() : undefined,
    timeFell: isTimeFalling || state.timeFell,
    nonce: randomBytes(8).toString("hex"),
    previous: state.entrySha256,
    repository,
    objectFormat,
    base: state.base,
    profile,
    ...change,
    refs: storedUpdates(state, change),
  };
  // A repair always writes a checkpoint, so that no later state depends on the entries that it found damaged.
  if (change.kind !== "repair" && !isCheckpointDue(state)) return entry;
  const checkpoint = contentsOf(applyEntries(state, [{ entry, bytes: 0, sha256: "" }]));
  return { ...entry, base: entry.entry, checkpoint };
}

/** Whether a reader of format 1 would misread the change. It takes any snapshot for the latest, and as kept from `keptFrom` on. */
function needsFormat2({ push, interim, unserved, expired, copied }: Change): boolean {
  return Boolean(push || interim || unserved || expired?.length || copied);
}

/**
 * Whether the next entry should hold a checkpoint. One is due when the entries since the last are larger than it
 * would be, so that checkpoints at most double the log's size, or else after `maxEntriesPerCheckpoint`.
 */
function isCheckpointDue(state: State): boolean {
  const entries = state.entry + 1 - state.base;
  const estimatedBytes =
    110 * (state.refs.size + state.lfs.size + state.shallow.length + (state.reports?.length ?? 0)) +
    500 * state.packs.length;
  return (
    entries >= maxEntriesPerCheckpoint ||
    (entries >= minEntriesPerCheckpoint && state.bytesSinceBase >= estimatedBytes)
  );
}
