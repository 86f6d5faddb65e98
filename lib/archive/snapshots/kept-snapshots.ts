/** Walks every snapshot that has not expired, with its refs, even where log entries are lost. */
import type { PackvaultError } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import type { RefName } from "../../git/ref-name.ts";
import type { Refs } from "../../git/refs.ts";
import { type Expiry, lastUnexpired } from "../log/expiry.ts";
import type { ViewChange } from "../log/format.ts";
import { lostFoundPrefix } from "../log/keys.ts";
import { tipsOf, type View } from "../log/state.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { rewindLog } from "./rewind.ts";

export interface KeptSnapshot {
  number: number;
  time: string;
  /** Valid only until the generator is resumed. Undefined if the log no longer gives the refs. */
  view: View | undefined;
  /** The refs that may differ from those of the last snapshot yielded that is not lost. Undefined means that any may. */
  movedRefs: RefName[] | undefined;
  /** The tips that the later snapshots may not have had. */
  newTips: Oid[];
  /** It lies between two lost log entries, so a change that one made and the other undid does not show. */
  isInferred: boolean;
  /** A repair made this snapshot from packs that the log could not account for. */
  isRecovered: boolean;
  /** It has the history of earlier snapshots of a metadata archive, which a purge or damage has cost. */
  replacesEarlier?: boolean;
  /** How it differs from the entry before. Undefined if that is unknown. */
  change: ViewChange | undefined;
  /** It is of a push that the source had moved on from, and cannot be the latest snapshot. */
  isInterim: boolean;
  /** Its refs are older than its time says. */
  isOutOfOrder: boolean;
  /** Its log entry cannot be read, so `time` is that of the next entry. */
  isUndated: boolean;
  /** Why its log entry cannot be read, unless a repair has already recorded the entry as lost. */
  error?: PackvaultError;
}

export interface SnapshotWalk {
  /** Overrides the recorded times, by entry number. */
  times?: ReadonlyMap<number, string>;
  /** The lowest and highest numbers to yield. */
  from?: number;
  upTo?: number;
  /** Stands in for the state's, to walk the snapshots that a prune will keep. */
  expiry?: Expiry;
  /** Yields the expired snapshots from `keptFrom` on too. */
  withExpired?: boolean;
}

/**
 * Yields the kept snapshots, newest first. A lost log entry counts as a snapshot unless it is known to have changed
 * no ref.
 */
export async function* keptSnapshots(
  archive: OpenArchive,
  { times = new Map(), from = 1, upTo = Infinity, expiry = archive.state, withExpired }: SnapshotWalk = {},
): AsyncGenerator<KeptSnapshot> {
  const { state } = archive;
  const [lostEntries, lostSnapshots] = [new Set(state.lost.entries), new Set(state.lost.snapshots)];
  const guesses = new Set(state.lost.guesses);
  let unseen: RefName[] | undefined;
  let time = times.get(state.entry) ?? state.time!;
  const wantedBelow = (number: number): number =>
    withExpired ? Math.min(number, upTo) : lastUnexpired(expiry, Math.min(number, upTo));
  const entries = rewindLog(archive, Math.max(expiry.keptFrom, from), wantedBelow);
  for await (const { number, entry, change, view, isInferred, moved, error } of entries) {
    if (!moved) unseen = undefined;
    for (const name of moved ?? []) unseen?.push(name);
    time = times.get(number) ?? entry?.time ?? time;
    if (wantedBelow(number) < number) continue;
    const mayBeSnapshot = !guesses.has(number) && (!change || Object.keys(change).length > 0);
    if (entry ? entry.kind !== "snapshot" : !mayBeSnapshot && number !== state.snapshot?.number) continue;
    const newTips = view ? tipsOf(unseen ? { head: view.head, refs: pick(view.refs, unseen) } : view) : [];
    const movedRefs = unseen;
    if (view && !lostSnapshots.has(number)) unseen = [];
    yield {
      number,
      time,
      view,
      isInferred,
      movedRefs,
      newTips,
      isRecovered: Object.entries(change?.refs ?? {}).some(
        ([name, ref]) => ref.new && name.startsWith(lostFoundPrefix),
      ),
      replacesEarlier: entry?.replacesEarlier,
      change,
      isInterim: Boolean(entry?.interim),
      isOutOfOrder: Boolean(entry?.outOfOrder),
      isUndated: !entry,
      error: lostEntries.has(number) ? undefined : error,
    };
  }
}

function pick(refs: Refs, names: readonly RefName[]): Refs {
  return new Map(names.flatMap((name) => (refs.has(name) ? [[name, refs.get(name)!]] : [])));
}
