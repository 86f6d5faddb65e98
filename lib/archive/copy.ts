/**
 * The `copy` operation: brings an archive's copy in another store up to date. The copy is an ordinary archive with a log
 * of its own, so nothing that expires or is deleted in the original changes it. copy/follow.ts does the sending.
 */
import { hasCode, messageOf, PackvaultError } from "../base/errors.ts";
import { allFinished } from "../base/parallel.ts";
import { count, printable } from "../base/text.ts";
import type { Store } from "../store/store.ts";
import { compactAfterFetch } from "./compact.ts";
import { assertNotDamaged, type CopyContext, DamagedCopy, onCopy } from "./copy/context.ts";
import { FileSender } from "./copy/file-sender.ts";
import { Follower } from "./copy/follow.ts";
import { addOverlookedLfs, countAwaitedLfs } from "./copy/lfs.ts";
import { assertApart, assertIsCopyOf, hasNothingToCopy, lastCopiedEntry } from "./copy/lineage.ts";
import { mendCopy } from "./copy/mend.ts";
import { copyNameFile } from "./copy/names.ts";
import { lastSnapshotEntry } from "./log/copied.ts";
import { hasExpiredAny } from "./log/expiry.ts";
import { entryInStatus } from "./log/log-end.ts";
import { type ArchiveStatus, StatusFile } from "./log/status-file.ts";
import { type OpenArchive, withOpenArchive } from "./open/open-archive.ts";
import type { CommonOptions } from "./open/options.ts";
import { damageSeen, saveStatus } from "./open/status.ts";
import { ArchivedObjects } from "./packs/archived-objects.ts";
import { verify } from "./verify.ts";

export interface CopyOptions extends CommonOptions {
  /** The root of the store that holds the copies. */
  to: Store;
  /** Called once if the copy that was noted at `notedAt` has gone, before it is made afresh. */
  onCopyLost?(lost: LostCopy): Promise<unknown>;
}

export interface LostCopy {
  key: string;
  repository: string;
  notedAt: string;
}

export interface CopyResult {
  repository: string;
  /** The directories or S3 URLs of the archive and of its copy. */
  location: string;
  destination: string;
  /** `partial` means that the deadline was reached, and the next copy continues. */
  status: "copied" | "unchanged" | "partial";
  /** How many snapshots this run copied. */
  snapshots: number;
  /** The packs, their indexes and the LFS objects that this run stored. */
  sent: { files: number; bytes: number };
}

const maxRaces = 10;

/** Copies what is new at `key`, which is any key that `listArchives` gives. It deletes nothing in either store. */
export function copyArchive(key: string, { to, onCopyLost, ...options }: CopyOptions): Promise<CopyResult> {
  return withOpenArchive({ key }, options, (original) =>
    withOpenArchive({ key }, { ...options, store: to }, async (copy) => {
      await assertApart(options.store, to);
      return new Copier(original, copy, onCopyLost).run();
    }),
  );
}

/** One copy of one archive. */
class Copier {
  private readonly context: CopyContext;
  private readonly follower: Follower;
  private readonly originalStatus: StatusFile;
  private readonly copyStatus: StatusFile;
  private isMended = false;

  constructor(
    private readonly original: OpenArchive,
    private readonly copy: OpenArchive,
    private readonly onCopyLost: CopyOptions["onCopyLost"],
  ) {
    const [inOriginal, inCopy] = [new ArchivedObjects(original), new ArchivedObjects(copy)];
    this.context = { original, copy, inOriginal, inCopy, sender: new FileSender(original, copy) };
    this.follower = new Follower(this.context);
    this.originalStatus = new StatusFile(original.store);
    this.copyStatus = new StatusFile(copy.store);
  }

  async run(): Promise<CopyResult> {
    const { original, copy, follower } = this;
    const { sent } = this.context.sender;
    await allFinished([load(original, this.originalStatus), onCopy(copy, load(copy, this.copyStatus))]);
    await this.reportLoss();
    const before = copy.state;
    const isWhole = await this.follow().catch((error: unknown) => this.fail(error, before.entry));
    const hasGrown = before.entry > 0 && copy.state.packs.length > before.packs.length;
    await onCopy(copy, this.publish(hasGrown && isWhole));
    const hasProgress = copy.state.entry > before.entry || sent.files > 0;
    if (!isWhole && !hasProgress) {
      throw new PackvaultError("no-progress", "the time limit was reached before anything was copied", {
        remedy: "Raise the time limit, or run packvault copy without one.",
      });
    }
    const isRenamed = isWhole && (await copyNameFile(original.options.store, copy.options.store, copy.key));
    if (isWhole) await this.assertIntact().then(() => this.noteComplete());
    return {
      ...original.located,
      destination: copy.store.location,
      status: !isWhole ? "partial" : hasProgress || isRenamed ? "copied" : "unchanged",
      snapshots: follower.snapshots,
      sent,
    };
  }

  /** Reports a copy that the original's status notes and the destination lacks, and removes that note. */
  private async reportLoss(): Promise<void> {
    const { original, copy } = this;
    const { replica: note } = await this.originalStatus.read();
    if (note?.location !== copy.options.store.location || note.isEmpty) return;
    if (copy.state.entry > 0 || hasNothingToCopy(original.state, copy.state)) return;
    await this.onCopyLost?.({ key: copy.key, repository: original.state.repository, notedAt: note.at });
    await this.note(undefined);
  }

  /** Throws if the copy is known to be damaged. If anything was sent again, a verification first decides that anew. */
  private async assertIntact(): Promise<void> {
    const { copy } = this;
    const status = await this.copyStatus.read();
    if (this.isMended && status.lastVerification?.ok === false) {
      if ((await onCopy(copy, verify({ key: copy.key }, copy.options))).status === "ok") return;
    }
    assertNotDamaged(copy, status);
  }

  /** Copies until the copy has all that the original's state has. Returns false if the deadline came first. */
  private async follow(): Promise<boolean> {
    const { original, copy } = this;
    for (let races = 0; ; races++) {
      try {
        await this.attempt();
        return true;
      } catch (error) {
        if (original.budget.isTimeUp(error) || copy.budget.isTimeUp(error)) return false;
        // What looks like damage may be a pack that another run has retired, and a sweep deleted.
        const raced = hasCode(error, "conflict") || error instanceof DamagedCopy ? copy : original;
        if (races === maxRaces) throw error;
        await raced.recoverFromRace(error, races);
      }
    }
  }

  private async attempt(): Promise<void> {
    const { original, copy } = this;
    await assertIsCopyOf(original, copy);
    if (hasNothingToCopy(original.state, copy.state)) return;
    const [from, held] = await Promise.all([this.originalStatus.read(), this.copyStatus.read()]);
    const isFirst = copy.state.entry === 0;
    const pointersScanned = from.pointersScanned === true || undefined;
    if (isFirst) {
      const { repository } = original.state;
      await this.copyStatus.update(() => ({ repository, awaitsFirstEntry: true, pointersScanned }));
    }
    const isResent = lastCopiedEntry(original.state, copy.state) < (copy.state.copied?.entry ?? 0);
    if ((await mendCopy(this.context, held.lastVerification?.ok === false)) || isResent) this.isMended = true;
    await this.follower.run();
    // Where the copy has expired a snapshot, a pointer that it has no record of may be one that it has dropped.
    if (isFirst || !pointersScanned || held.pointersScanned === true || hasExpiredAny(copy.state)) return;
    await addOverlookedLfs(this.context);
    await this.copyStatus.update(() => ({ pointersScanned }));
  }

  /** Publishes what was committed before a failure, notes any damage for `status`, and throws the failure. */
  private async fail(error: unknown, entryBefore: number): Promise<never> {
    const { original, copy } = this;
    const isInCopy = error instanceof DamagedCopy;
    const damaged = isInCopy ? copy : original;
    // If these fail too, the first error is still the one to report.
    if (copy.state.entry > entryBefore && !isInCopy) await this.publish(false).catch(() => undefined);
    if (hasCode(error, "damaged"))
      await saveStatus(damaged, undefined, (status) => damageSeen(damaged, status)).catch(() => undefined);
    throw error;
  }

  /** Writes the copy's derived files and status, where they are behind. With `compacts`, small packs are merged first. */
  private async publish(compacts: boolean): Promise<void> {
    const { original, copy, inCopy } = this.context;
    if (copy.state.entry === 0) return;
    if (compacts) {
      await compactAfterFetch(copy, inCopy, { mayDelete: false });
      await copy.retrying(() => inCopy.saveIndexCache());
    }
    await copy.publish();
    const [from, held] = await Promise.all([this.originalStatus.read(), this.copyStatus.read()]);
    // The copy matches the source as the original did, unless the original has snapshots that it lacks.
    const lastSeen = Math.max(
      lastSnapshotEntry(original.state),
      from.summary?.snapshotEntry ?? from.summary?.snapshot ?? 0,
    );
    const lastMatchAt = (copy.state.copied?.entry ?? 0) >= lastSeen ? from.lastMatchAt : held.lastMatchAt;
    if (held.summary?.entry === copy.state.entry && held.lastMatchAt === lastMatchAt) return;
    await saveStatus(copy, this.copyStatus, () => ({ lastMatchAt }));
  }

  /** Notes in the original's status how far the copy is complete. */
  private async noteComplete(): Promise<void> {
    const { original, copy, originalStatus } = this;
    const awaited = countAwaitedLfs(this.context);
    if (awaited > 0) {
      return copy.warn(
        `A sweep of the copy may still delete ${count(awaited, "LFS object")}. A copy after the grace period stores that for good`,
      );
    }
    const { entry } = original.state;
    const { location } = copy.options.store;
    const isEmpty = copy.state.entry === 0 || undefined;
    const { replica } = await originalStatus.read();
    const isNoted = replica?.location === location && replica.entry === entry && replica.isEmpty === isEmpty;
    if (entry > 0 && !isNoted)
      await this.note({ location, entry, at: original.now().toISOString(), isEmpty });
  }

  /** The original may be read-only, so this may do nothing. */
  private async note(replica: ArchiveStatus["replica"]): Promise<void> {
    const { original, originalStatus } = this;
    await originalStatus
      .update(({ repository }) => ({ repository: repository || original.state.repository, replica }))
      .catch((error: unknown) => {
        if (!hasCode(error, "store", "disk-full", "conflict")) throw error;
        const message = `The copy is not noted in ${printable(original.store.location)}: ${messageOf(error)}`;
        original.report({ kind: "detail", message });
      });
  }
}

/** Loads an archive that need not exist. Fails if its status knows of a log entry that is gone. */
async function load(archive: OpenArchive, file: StatusFile): Promise<void> {
  const [, status] = await allFinished([archive.load(), file.read()]);
  await archive.assertReaches(entryInStatus(status));
}
