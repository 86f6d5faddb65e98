/** The archive that an operation has open: it loads the state, commits changes to the log and publishes them. */
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, interruptionOf, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { defaultLimits, type Limits } from "../../base/limits.ts";
import { printable } from "../../base/text.ts";
import type { ObjectFormat } from "../../git/object-id.ts";
import type { IndexOptions } from "../../pack/index/index-pack.ts";
import type { Store } from "../../store/store.ts";
import { damaged } from "../log/document.ts";
import type { Change, LogEntry, ViewChange } from "../log/format.ts";
import { entryKey, manifestKey } from "../log/keys.ts";
import { type Guess, loadStateLeniently } from "../log/lenient-load.ts";
import { archiveKey, type ArchiveName, parentOfMetadata } from "../log/location.ts";
import { entryInPackedRefs, isFarAhead, lastKnownEntry } from "../log/log-end.ts";
import { appendEntry, entriesAfter } from "../log/log.ts";
import { assertMadeFromLog, loadState, type Published } from "../log/manifest.ts";
import { findArchive, holderAt, readHolders } from "../log/names.ts";
import { planPublication, type Publication, publishLatest } from "../log/publish.ts";
import { applyEntries, emptyState, type State } from "../log/state.ts";
import { StatusFile } from "../log/status-file.ts";
import { Budget } from "./budget.ts";
import { assertCommonOptions, type CommonOptions } from "./options.ts";
import { Scratch } from "./scratch.ts";

const defaultGraceMs = 24 * 3600_000;
const maxRaces = 30;

/** Which repository an archive holds. The next log entry records it. */
export type Identity = Pick<State, "repository" | "objectFormat" | "profile">;

/**
 * An archive as one operation sees it: its state, and the store, limits and scratch disk to work with. The state
 * changes only through the methods here. There is no lock: a commit fails if another run has committed first.
 */
export class OpenArchive {
  readonly key: string;
  /** The store at the archive's prefix. */
  readonly store: Store;
  readonly limits: Limits;
  readonly graceMs: number;
  readonly now: () => Date;
  readonly report: Report;
  readonly scratch: Scratch;
  readonly budget: Budget;

  #state: State = emptyState();
  #identity: Identity = this.#state;
  #published: Published | undefined;
  #isGuessed = false;
  #rebuilt: ReadonlyMap<number, ViewChange> = new Map();
  #isEndChecked = false;
  readonly #warnings = new Set<string>();

  constructor(
    name: ArchiveName,
    readonly options: CommonOptions & { maxPackBytes?: number },
  ) {
    this.key = archiveKey(name);
    this.store = options.store.at(this.key);
    this.limits = { ...defaultLimits, ...options.limits };
    this.graceMs = options.graceMs ?? defaultGraceMs;
    this.now = options.now ?? (() => new Date());
    this.report = (event) => {
      if (event.kind === "warning" && this.#warnings.has(event.message)) return;
      if (event.kind === "warning") this.#warnings.add(event.message);
      options.report?.(event);
    };
    this.scratch = new Scratch(options.scratchDir);
    this.budget = new Budget(options, this.scratch);
  }

  /** The latest state that this operation has seen. */
  get state(): State {
    return this.#state;
  }

  /** What the next entry will record as the repository. */
  get identity(): Identity {
    return this.#identity;
  }

  /** The state that the manifest and the derived files show, when that is known. */
  get published(): State | undefined {
    return this.#published?.state;
  }

  /** Whether the state was pieced together from a damaged log, and no entry records it yet. */
  get isGuessed(): boolean {
    return this.#isGuessed;
  }

  /** What lost entries changed, by number, as far as a repair has worked that out and not yet committed it. */
  get rebuilt(): ReadonlyMap<number, ViewChange> {
    return this.#rebuilt;
  }

  /** Each distinct warning so far. */
  get warnings(): string[] {
    return [...this.#warnings];
  }

  get format(): ObjectFormat {
    return this.#identity.objectFormat;
  }

  /** Whether it holds a repository's issues and releases. Its commits are then packvault's own, and it has no source. */
  get isMetadata(): boolean {
    return parentOfMetadata(this.key) !== undefined;
  }

  /** The command that adds to this archive, for advice. */
  get updateCommand(): string {
    return this.isMetadata ? "packvault sync" : "packvault archive";
  }

  /** The two fields that every operation's result starts with. */
  get located(): { repository: string; location: string } {
    return { repository: this.#identity.repository, location: this.store.location };
  }

  /** The options for indexing a pack of this archive, with `dir` as the scratch directory. */
  indexOptions(dir: string): IndexOptions {
    const { format, limits, options, budget } = this;
    return { format, dir, limits, maxMemoryBytes: options.maxMemoryBytes, signal: budget.signal };
  }

  warn(message: string): void {
    this.report({ kind: "warning", message });
  }

  /** Reads the manifest and any later log entries. The state is empty if there is no archive yet. */
  async load(): Promise<State> {
    this.#isGuessed = false;
    this.#rebuilt = new Map();
    const { state, published } = await loadState(this.store);
    this.#published = published;
    return this.#moveTo(state);
  }

  /** Loads an archive that must exist, and fails if an entry is missing from the end of its log. */
  async loadExisting(): Promise<void> {
    const lostEnd = await this.loadWhatIsThere();
    if (lostEnd) throw lostEnd;
    this.#isEndChecked = true;
  }

  /**
   * Loads an archive that must exist. If the end of its log is lost or in doubt, it returns that error and does not
   * throw it, since the earlier snapshots can still be read. `onUnread` is as for `lastKnownEntry`.
   */
  async loadWhatIsThere(onUnread?: (error: unknown) => number): Promise<PackvaultError | undefined> {
    const state = await this.load();
    if (state.entry === 0) throw await noArchiveError(this);
    const last = await lastKnownEntry(this.store, state, onUnread);
    if (isFarAhead(state.entry, last)) throw damaged(`${manifestKey} is far ahead of the log`);
    try {
      await this.assertReaches(last);
      if (this.#state === this.published) await assertMadeFromLog(this.store, this.#state);
      return undefined;
    } catch (error) {
      if (!hasCode(error, "damaged")) throw error;
      return error;
    }
  }

  /** Loads an archive that must exist, however damaged its log. Returns how the state was guessed, if it had to be. */
  async loadLeniently(): Promise<Guess | undefined> {
    try {
      return void (await this.loadExisting());
    } catch (error) {
      if (!hasCode(error, "damaged")) throw error;
    }
    const { state, published, guess, warning } = await loadStateLeniently(this.store, this.now());
    this.#moveTo(state);
    this.#published = published && { state: published };
    this.#isGuessed = guess !== undefined && state.entry > 0;
    if (warning) this.warn(warning);
    return guess;
  }

  /** Fails if the log ends before `knownEntry`, a number that some other file has recorded. */
  async assertReaches(knownEntry: number): Promise<void> {
    if (knownEntry <= this.#state.entry || isFarAhead(knownEntry, this.#state.entry)) return;
    await this.refresh();
    if (knownEntry > this.#state.entry) throw damaged(`${entryKey(this.#state.entry + 1)} is missing`);
  }

  /** Reads the entries that other runs have committed since, and says whether there were any. */
  async refresh(): Promise<boolean> {
    return (await this.catchUp()).length > 0;
  }

  /** Like `refresh`, but returns the entries. */
  async catchUp(): Promise<LogEntry[]> {
    const stored = await entriesAfter(this.store, this.#state);
    if (stored.length > 0) this.#moveTo(applyEntries(this.#state, stored));
    return stored.map(({ entry }) => entry);
  }

  /** Sets the repository that later entries record. A new archive learns it from its source. */
  identifyAs(identity: Identity): void {
    this.#identity = identity;
  }

  /**
   * For a repair: works on from a corrected state, in place of the one that the damaged log gives. Nothing is stored
   * until the repair commits its entry.
   */
  correct(state: State, rebuilt = this.#rebuilt): void {
    this.#state = state;
    this.#rebuilt = rebuilt;
  }

  /**
   * The commit point: appends `change` to the log as the entry after `base`, the state that it was planned on, and
   * returns the new state. Throws `conflict` if that entry exists already. Only a copied entry has an `originalTime`.
   */
  async commit(base: State, change: Change, originalTime?: string): Promise<State> {
    this.options.signal?.throwIfAborted();
    if (change.kind !== "repair") await this.assertNumberUnused(base);
    const { repository, objectFormat, profile } = this.#identity;
    const stamp = { time: this.now(), originalTime, repository, objectFormat, profile };
    this.#state = await appendEntry(this.store, base, change, stamp);
    this.#isGuessed = false;
    return this.#state;
  }

  /**
   * Fails if `packed-refs` shows that the entry after `base` once existed, and it is gone. Its number must not be reused.
   * `commit` checks this, unless its caller has done so beside other work.
   */
  async assertNumberUnused(base: State): Promise<void> {
    if (this.#isEndChecked) return;
    const knownEntry = base.entry > 0 ? await entryInPackedRefs(this.store, base) : 0;
    this.#isEndChecked = knownEntry <= base.entry || isFarAhead(knownEntry, base.entry);
    const next = entryKey(base.entry + 1);
    if (!this.#isEndChecked && !(await this.store.stat(next))) throw damaged(`${next} is missing`);
  }

  /** Does the reads that `publish` starts with, so that they can go beside other work. Undefined if nothing is due. */
  async planPublication(): Promise<Publication | undefined> {
    if (this.published === this.#state || this.#state.entry === 0) return undefined;
    return planPublication(this.store, this.#state, this.#published);
  }

  /** Brings the derived files and the manifest up to the end of the log, unless they are known to be there. */
  async publish(planned?: Publication): Promise<void> {
    const plan = planned?.state === this.#state ? planned : await this.planPublication();
    if (!plan) return;
    // If this fails halfway, nothing is known about the files.
    this.#published = undefined;
    const latest = await publishLatest(this.store, plan);
    if (latest !== this.#state) this.#moveTo(latest);
    this.#published = { state: latest };
  }

  /** Makes the next `publish` compare every file, since some may be damaged. */
  forgetPublished(): void {
    this.#published = undefined;
  }

  /**
   * Catches up with the log, if `error` came from a race: another run committed first, or deleted a file that this one
   * was reading. The caller may then try again. Any other error is thrown again. `races` counts the earlier ones.
   */
  async recoverFromRace(error: unknown, races: number): Promise<void> {
    if (!hasCode(error, "conflict", "damaged") || races === maxRaces) throw error;
    // Wait a random while after several lost races, so that the same runs do not collide again.
    if (races > 2) await sleep(Math.random() * 20 * races);
    // What looks like damage may be a pack that another run has retired, and a sweep deleted.
    if (!(await this.refresh()) && error.code === "damaged") throw error;
  }

  /** Runs `attempt` on the latest state, and again after each race that it loses. */
  async retrying<T>(attempt: (base: State) => Promise<T>): Promise<T> {
    for (let races = 0; ; races++) {
      try {
        return await attempt(this.#state);
      } catch (error) {
        await this.recoverFromRace(error, races);
      }
    }
  }

  #moveTo(state: State): State {
    this.#state = state;
    this.#identity = state;
    return state;
  }
}

/**
 * Opens an archive for `operation`: for a name, the one that had it at the time `at`, or has it now. Every error comes
 * out as a `PackvaultError`, and scratch files are removed.
 */
export async function withOpenArchive<T>(
  name: ArchiveName,
  options: OpenArchive["options"] & { at?: number | Date },
  operation: (archive: OpenArchive) => Promise<T>,
): Promise<T> {
  assertCommonOptions(options);
  const archive = new OpenArchive({ key: await findArchive(options.store, name, options.at) }, options);
  try {
    await archive.scratch.removeAbandoned();
    return await operation(archive);
  } catch (error) {
    throw options.signal?.aborted ? interruptionOf(options.signal) : toPackvaultError(error);
  } finally {
    archive.budget.close();
    await archive.scratch.remove();
  }
}

/** The error for a prefix without an archive. It quotes the last run's failure, if one is recorded. */
async function noArchiveError({ key, store, options, isMetadata }: OpenArchive): Promise<PackvaultError> {
  const holder = holderAt(await readHolders(options.store, key));
  if (holder && holder !== key) {
    return new PackvaultError("not-found", `${printable(store.location)} holds only a repository's name`, {
      remedy: `Its archive is ${printable(options.store.at(holder).location)}.`,
    });
  }
  const error = (await new StatusFile(store).read()).lastError?.message;
  const problem = `there is no archive at ${printable(store.location)}`;
  const remedy = `Check the repository's URL and the store${isMetadata ? ", and that the setting metadata is true" : ""}.`;
  return typeof error === "string"
    ? new PackvaultError(
        "not-found",
        `${problem}, as no run has succeeded. The last said: ${printable(error)}`,
      )
    : new PackvaultError("not-found", problem, { remedy });
}
