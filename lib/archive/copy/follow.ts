/** Brings the copy's log up to the original's state: for each batch of entries, first its files and then the entries. */
import { MiB } from "../../base/limits.ts";
import { lastSnapshotEntry } from "../log/copied.ts";
import type { Change, PackRecord } from "../log/format.ts";
import { packNameOf, packPrefix } from "../log/keys.ts";
import { storedBytes } from "../open/status.ts";
import { CopiedChanges } from "./changes.ts";
import { type CopyContext, onCopy } from "./context.ts";
import { catchUpLfs, sendLfsOf } from "./lfs.ts";
import { isProfileBehind, lastCopiedEntry } from "./lineage.ts";
import { copyIdFile } from "./names.ts";
import { type OriginalEntry, readOriginalEntries } from "./original-entries.ts";
import { sendLivePacks, sendNewObjects } from "./packs.ts";

/** How many of the original's entries are held in memory at once. */
const maxEntries = 1000;
/** A batch ends with the snapshot that takes its packs past this size, so that a deadline loses little work. */
const batchBytes = 256 * MiB;

interface Batch {
  entries: OriginalEntry[];
  /** The packs that those entries fetched, as far as they are still stored. */
  packs: PackRecord[];
}

export class Follower {
  /** How many snapshots that restore have been copied. */
  snapshots = 0;

  constructor(private readonly context: CopyContext) {}

  /** Throws `conflict` if another run commits in the copy. It can then be called again. */
  async run(): Promise<void> {
    const { original, copy } = this.context;
    const { state } = original;
    // Entries after the last snapshot wait for the next, so that the copy's own entries can take their numbers.
    const last = Math.max(
      lastSnapshotEntry(state),
      isProfileBehind(state, copy.state) ? (state.profile!.entry ?? 0) : 0,
    );
    if (state.profile && isProfileBehind(state, copy.state))
      await copyIdFile(original.options.store, copy.options.store, copy.key, state.profile);
    const first = lastCopiedEntry(state, copy.state) + 1;
    for (let from = first; from <= last; from += maxEntries) {
      const entries = await readOriginalEntries(original, from, Math.min(from + maxEntries - 1, last));
      const changes = new CopiedChanges(state, copy.state, entries);
      for (const batch of await this.batchesOf(entries)) await this.copyBatch(batch, changes);
      if (from + maxEntries <= last) await onCopy(copy, copy.publish());
    }
    if (isProfileBehind(state, copy.state)) {
      copy.identifyAs(state);
      await onCopy(copy, copy.commit(copy.state, { kind: "profile" }));
    }
    await catchUpLfs(this.context);
  }

  private async batchesOf(entries: OriginalEntry[]): Promise<Batch[]> {
    const { original, copy } = this.context;
    if (copy.state.entry === 0) return [{ entries, packs: [] }];
    const fetchedBy = ({ entry }: OriginalEntry): PackRecord[] =>
      entry?.kind === "snapshot" || entry?.kind === "step" ? (entry.packs?.added ?? []) : [];
    const stored = new Set<string | undefined>(original.state.packs.map(({ name }) => name));
    if (entries.flatMap(fetchedBy).some(({ name }) => !stored.has(name)))
      for await (const { key } of original.store.list(packPrefix)) stored.add(packNameOf(key));
    const batches: Batch[] = [{ entries: [], packs: [] }];
    for (const found of entries) {
      const batch = batches.at(-1)!;
      batch.entries.push(found);
      batch.packs.push(...fetchedBy(found).filter(({ name }) => stored.has(name)));
      if (found.view && storedBytes(batch.packs) > batchBytes) batches.push({ entries: [], packs: [] });
    }
    return batches;
  }

  private async copyBatch({ entries, packs }: Batch, changes: CopiedChanges): Promise<void> {
    const { context } = this;
    const { original, copy } = context;
    const views = entries.flatMap(({ view }) => view ?? []);
    const { added, pointers, cut } =
      copy.state.entry === 0
        ? await sendLivePacks(context, views)
        : await sendNewObjects(context, views, packs);
    // The first entry that is written lists the files.
    let files: Partial<Change> = {
      packs: added.length > 0 ? { added, retired: [] } : undefined,
      lfs: await sendLfsOf(context, pointers),
    };
    for (const found of entries) {
      const { entry, number, time } = found;
      // Any other entry is written only to keep the numbers of the two logs equal.
      if (!found.isSnapshot && !entry?.profile && copy.state.entry >= number) continue;
      copy.identifyAs({
        repository: entry?.repository ?? original.state.repository,
        objectFormat: original.format,
        profile: entry?.profile?.new ?? copy.state.profile,
      });
      await onCopy(
        copy,
        copy.commit(copy.state, { ...changes.next(copy.state, found, cut), ...files }, time),
      );
      files = {};
      if (found.view) this.snapshots++;
      if (number < entries.at(-1)!.number) copy.budget.require();
    }
  }
}
