/** Counts stalls: runs in a row that were killed, or ran out of time, before they finished a step. */
import { PackvaultError } from "../../base/errors.ts";
import { secondMs } from "../../base/quantities.ts";
import { type ArchiveStatus, maxFetchStalls, type StatusFile } from "../log/status-file.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { RunCounters } from "../open/run-counters.ts";
import { isRunning } from "../open/scratch.ts";
import { saveStatus } from "../open/status.ts";

/** A download, a compaction or an LFS stage that has taken this long is marked, however small it seemed. */
const slowMs = 2 * secondMs;

/**
 * A killed run cannot report anything. So a run writes `fetching` to `status.json` once its work may be long, and
 * removes it at its end. A later run that finds it there counts a stall, and takes smaller steps. A brief run takes
 * no part in this: that its short deadline passed says nothing of what a full run can do.
 */
export class Stalls {
  #count = 0;
  #hasStepped = false;
  #isMarked = false;
  #isWatched = false;

  constructor(
    private readonly archive: OpenArchive,
    private readonly status: StatusFile,
    private readonly counters: RunCounters,
    private readonly isBrief = false,
  ) {}

  /** The stalls before this run, as `load` found them. It is 0 again once this run finishes a step. */
  get count(): number {
    return this.#count;
  }

  /** Whether this run has done something that the next need not repeat. */
  get hasProgressed(): boolean {
    return this.#hasStepped || this.counters.hasLfsProgress;
  }

  /** Reads the count from `status.json`. A mark is no stall if it is this run's own, or that of a run still alive. */
  async load(): Promise<void> {
    if (this.isBrief) return;
    const { fetching } = await this.status.read();
    if (!fetching || this.#isMarked || this.hasProgressed || (fetching.owner && isRunning(fetching.owner)))
      return;
    this.#count = this.steps > fetching.steps ? 1 : fetching.stalls + 1;
  }

  /** Writes the mark that a later run finds if this one is killed. Only the first call writes. */
  async markFetching(): Promise<void> {
    if (this.#isMarked || this.isBrief) return;
    this.#isMarked = true;
    await this.saveMark();
  }

  /**
   * Runs a download, and watches the run from then on. It is marked at once if it is a first one, or follows steps or a
   * stall. Any other is most likely a small push, which is not worth two more requests unless it proves slow.
   */
  async watch<T>(download: () => Promise<T>): Promise<T> {
    const { snapshot, progress } = this.archive.state;
    this.#isWatched = true;
    if (!snapshot || progress || this.#count > 0) await this.markFetching();
    return this.markIfSlow(download);
  }

  /** Marks a watched run, before work that is likely to be long. */
  async expectLongWork(): Promise<void> {
    if (this.#isWatched) await this.markFetching();
  }

  /** Runs `work`, and marks a watched run if that takes long. */
  async markIfSlow<T>(work: () => Promise<T>): Promise<T> {
    let marked: Promise<void> | undefined;
    // The work is not given up for want of a mark. The run's last write of the status reports a lasting failure.
    const timer = setTimeout(() => void (marked = this.expectLongWork().catch(() => undefined)), slowMs);
    try {
      return await work();
    } finally {
      clearTimeout(timer);
      await marked;
    }
  }

  /** Resets the count, after a step was committed or planned. */
  async noteProgress(): Promise<void> {
    this.#count = 0;
    this.#hasStepped = true;
    await this.saveMark();
  }

  /** Returns the `fetching` field to leave when the deadline has stopped the run: a mark, if it got nowhere. */
  afterDeadline({ fetching }: ArchiveStatus): ArchiveStatus["fetching"] {
    if (this.isBrief) return fetching;
    return this.hasProgressed ? undefined : this.mark(undefined);
  }

  /** Throws `no-progress` if this run stalled after too many others, so that runs do not repeat forever. */
  async assertWorthResuming(): Promise<void> {
    await this.load();
    if (this.hasProgressed || this.#count < maxFetchStalls) return;
    throw new PackvaultError(
      "no-progress",
      `${this.#count + 1} runs in a row ended without finishing a step`,
      {
        remedy:
          "Raise the time limit (the function's timeout, or --time-limit), or the memory if runs were killed.",
      },
    );
  }

  private get steps(): number {
    return this.archive.state.progress?.steps ?? 0;
  }

  private saveMark(): Promise<void> {
    return saveStatus(this.archive, this.status, () => ({ fetching: this.mark(this.archive.scratch.name) }));
  }

  private mark(owner: string | undefined): ArchiveStatus["fetching"] {
    return { since: this.archive.now().toISOString(), owner, steps: this.steps, stalls: this.#count };
  }
}
