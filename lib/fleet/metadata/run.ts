/**
 * One run that brings a repository's metadata archive up to date. It reads until the work is done, or the time or its
 * share of the rate limit is used up, and commits what it has either way. `read` has the order of the reading.
 */
import { latestSnapshotNumber } from "../../archive/log/copied.ts";
import { metadataKeyOf } from "../../archive/log/location.ts";
import { loadState } from "../../archive/log/manifest.ts";
import { findArchive } from "../../archive/log/names.ts";
import { readStatus, recordFailure, type StatusFile } from "../../archive/log/status-file.ts";
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import type { CommonOptions, RunOptions } from "../../archive/open/options.ts";
import { saveStatus } from "../../archive/open/status.ts";
import { type OpenMetadata, writeMetadata } from "../../archive/write-metadata.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { jsonOrUndefined } from "../../base/json.ts";
import { minuteMs, secondMs } from "../../base/quantities.ts";
import { eitherSignal, throwIfAborted } from "../../remote/retry.ts";
import type { Settings } from "../config/settings.ts";
import type { Target } from "../credentials/target.ts";
import {
  type AboutForge,
  aboutPath,
  attributes,
  attributesPath,
  type ItemName,
} from "../forges/metadata/layout.ts";
import { encodeJson } from "../forges/metadata/stable-json.ts";
import { type MetadataResult, type MetadataStatusField, metadataStatusOf } from "../messages/metadata.ts";
import { MetadataApi, WrongRepository } from "./api.ts";
import type { MetadataContext } from "./context.ts";
import { CursorFile } from "./cursor.ts";
import { Gaps } from "./gaps.ts";
import { continuePass } from "./pass.ts";
import { findSource, type MetadataSource } from "./source.ts";
import { markEventDue, readRecent, retryGaps } from "./update.ts";

export interface MetadataOptions
  extends Omit<CommonOptions, "limits">, Pick<RunOptions, "mayDelete" | "key"> {
  /** Set for a webhook's event, with the items that it names. They and all lists are read, whatever their times say. */
  named?: readonly ItemName[];
  /** Begins a full pass now. */
  isFull?: boolean;
}

/** A run that is killed loses at most this much reading. */
const saveEveryMs = 3 * minuteMs;
/** The reading stops this long before the deadline, or a quarter of the run's time if that is less. */
const maxFinishMs = 45 * secondMs;

/**
 * Archives the metadata of a target beside the archive at `options.key`, by default the one that has its name. Returns
 * undefined if that has no log yet, or its repository has gone or is on another kind of forge. A failure is recorded
 * in the metadata archive's `status.json`, and thrown.
 */
export async function archiveMetadata(
  target: Target,
  settings: Settings,
  options: MetadataOptions,
): Promise<MetadataResult | undefined> {
  const { store } = options;
  const parent = options.key ?? (await findArchive(store, target.repository));
  const key = metadataKeyOf(parent);
  const recorded =
    (await readStatus(store, { key: parent }))?.summary ?? (await loadState(store.at(parent))).state;
  if (recorded.entry === 0 || recorded.profile?.gone) return undefined;
  const source = await findSource(target, settings, recorded.profile).catch(async (error: unknown) => {
    await recordFailure(store, { key }, error, target.repository.url);
    throw error;
  });
  if (!source) return undefined;
  const all = { ...target.options, ...options };
  const run = new MetadataRun(source, settings, all);
  try {
    return await writeMetadata(
      { key, url: source.url },
      all,
      (open) => run.attempt(open),
      (...args) => run.record(...args),
    );
  } finally {
    run.close();
  }
}

/** What an attempt has achieved. */
interface Attempt {
  isFinished: boolean;
  gaps: Gaps;
  passedMs?: number;
  resumeMs?: number;
  totals: OpenMetadata["writer"]["totals"];
}

class MetadataRun {
  private readonly api: MetadataApi;
  private readonly timeUp = new AbortController();
  private readonly signal: AbortSignal;
  private readonly timer: NodeJS.Timeout | undefined;
  private startedAt: Date | undefined;
  /** Whether all changes up to the start of the run are stored. A later pass may still be under way. */
  private isCurrent = false;

  constructor(
    private readonly source: MetadataSource,
    settings: Settings,
    private readonly options: MetadataOptions & Target["options"],
  ) {
    const leftMs = (options.deadlineMs ?? Infinity) - Date.now();
    const readingMs = leftMs - Math.min(maxFinishMs, leftMs / 4);
    const late = new PackvaultError("aborted", "the time limit was reached", { retryable: true });
    if (readingMs < 2 ** 31) this.timer = setTimeout(() => this.timeUp.abort(late), readingMs);
    this.signal = eitherSignal(this.timeUp.signal, options.signal)!;
    this.api = new MetadataApi(source, settings, {
      ...options,
      signal: this.signal,
      deadlineMs: Date.now() + readingMs,
    });
  }

  /** Reads and commits. It starts from the stored cursor, so it can be called again after a lost race. */
  async attempt(open: OpenMetadata): Promise<Attempt> {
    const { archive, writer, status } = open;
    const { api, signal, options } = this;
    this.startedAt ??= archive.now();
    const file = await CursorFile.load(open);
    const { cursor } = file;
    const gaps = new Gaps(cursor.gaps, archive.now, metadataStatusOf(await status.read()));
    let savedMs = Date.now();
    const save = async (): Promise<void> => {
      await this.commit(context);
      await file.save(gaps.all);
      savedMs = Date.now();
    };
    const saveIfDue = async (): Promise<void> => {
      throwIfAborted(signal);
      if (writer.isCommitDue() || Date.now() - savedMs > saveEveryMs) await save();
    };
    const context: MetadataContext = {
      archive,
      writer,
      api,
      reader: this.source.reader,
      cursor,
      gaps,
      signal,
      saveIfDue,
    };

    if (options.isFull) cursor.isPassDue = true;
    if (options.named) markEventDue(context, options.named);
    const isFinished = await this.read(context).catch(async (error: unknown) => {
      // What was read before a failure of the forge is kept.
      const isOfForge = hasCode(error, "auth", "not-found", "network", "server", "protocol", "limit");
      if (isOfForge && !(error instanceof WrongRepository)) await save();
      throw error;
    });
    await save();
    return {
      isFinished,
      gaps,
      passedMs: cursor.passedMs,
      resumeMs: cursor.resumeMs,
      totals: writer.totals,
    };
  }

  /** Updates `status.json`, and returns the result. */
  async record(archive: OpenArchive, status: StatusFile, attempt: Attempt): Promise<MetadataResult> {
    const { isFinished, gaps, passedMs, resumeMs, totals } = attempt;
    const { snapshots, ...files } = totals;
    const resumeAt = isFinished ? undefined : timeOf(resumeMs);
    await saveStatus(archive, status, (before) => {
      const stored = metadataStatusOf(before);
      const metadata: MetadataStatusField["metadata"] = {
        ...stored,
        ...gaps.summary(stored),
        fullPassAt: timeOf(passedMs),
        resumeAt,
        isUnfinished: !isFinished || undefined,
      };
      return {
        repository: this.source.url,
        lastAttemptAt: archive.now().toISOString(),
        lastMatchAt: this.isCurrent ? this.startedAt!.toISOString() : before.lastMatchAt,
        lastError: undefined,
        metadata,
      };
    });
    return {
      status: !isFinished ? "partial" : snapshots > 0 ? "archived" : "unchanged",
      repository: this.source.url,
      location: archive.store.location,
      snapshot: latestSnapshotNumber(archive.state) ?? null,
      files,
      requests: this.api.requests,
      ...gaps.summary(metadataStatusOf(await status.read())),
      ...(resumeAt && { resumeAt }),
    };
  }

  close(): void {
    clearTimeout(this.timer);
    this.api.close();
  }

  /** Returns false if the time or the rate limit left work undone. Gaps that it has not tried again do not count. */
  private async read(context: MetadataContext): Promise<boolean> {
    const { cursor } = context;
    const waitMs = (cursor.resumeMs ?? 0) - Date.now();
    if (waitMs > 0) this.api.rateLimit.pause(waitMs);
    cursor.resumeMs = undefined;
    let isFinished = false;
    try {
      // A pass that came due during another follows it at once. Runs with `--full` and a time limit would never end so.
      const mayRepeat = !this.options.isFull || this.options.deadlineMs === undefined;
      do {
        await readRecent(context);
        this.isCurrent = cursor.passedMs !== undefined;
        await continuePass(context);
      } while (cursor.isPassDue && mayRepeat);
      this.isCurrent = isFinished = true;
      await retryGaps(context);
    } catch (error) {
      throwIfAborted(this.options.signal);
      if (hasCode(error, "rate-limited")) cursor.resumeMs = this.api.rateLimit.pause(error.retryAfterMs);
      else if (!this.timeUp.signal.aborted || toPackvaultError(error).code !== "aborted") throw error;
    }
    return isFinished;
  }

  /** Commits the changes with `forge.json`. Nothing is committed before the forge has given anything. */
  private async commit({ writer, cursor, gaps }: MetadataContext): Promise<void> {
    const { tree, treeId } = writer;
    const stored = jsonOrUndefined(await tree.read(aboutPath)) as AboutForge | undefined;
    const complete = cursor.passedMs !== undefined || stored?.complete === true;
    if (!treeId && !complete && tree.changes.added === 0) return;
    const repository = this.api.knownRepository;
    const membersOnly = repository ? this.source.reader.membersOnly?.(repository) : stored?.membersOnly;
    const about: AboutForge = {
      layout: 1,
      forge: this.source.forge.name,
      repository: this.source.url,
      complete,
      lacks: gaps.lacks,
      ...(membersOnly?.length && { membersOnly }),
    };
    await tree.write(aboutPath, encodeJson(about));
    await tree.write(attributesPath, Buffer.from(attributes));
    await writer.commit();
  }
}

function timeOf(ms: number | undefined): string | undefined {
  return ms === undefined ? undefined : new Date(ms).toISOString();
}
