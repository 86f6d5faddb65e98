/** The part of `status` that says how the metadata archives are doing. */
import { metadataKeyOf } from "../../archive/log/location.ts";
import { shellQuoted } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { type InventoryItem, urlOf } from "../discovery/inventory.ts";
import { metadataStatusOf } from "../messages/metadata.ts";
import {
  type FleetMetadata,
  type MetadataState,
  metadataStates,
  openLists,
  type SharedCause,
} from "../messages/metadata-health.ts";
import type { MetadataStatus, RepositoryStatus } from "../messages/results.ts";
import { metadataHealthOf, notStarted } from "./metadata-health.ts";
import { expectsMetadata } from "./metadata-support.ts";
import { readSeenProblems } from "./notices.ts";
import { readState } from "./notify/state.ts";
import type { ReplicaCheck } from "./replica-status.ts";
import { groupShared, ownerOf } from "./shared-causes.ts";

type WithMetadata = Pick<RepositoryStatus, "repository" | "metadata">;

export class MetadataCheck {
  private waits: Promise<Map<string, number>> | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly store: Store,
    private readonly replicaCheck?: ReplicaCheck,
  ) {}

  /** Returns undefined if the repository has no metadata archive, and should have none. */
  async statusOf(item: InventoryItem): Promise<MetadataStatus | undefined> {
    const { settings, store } = this;
    const [key, status] = [metadataKeyOf(item.key), item.metadata?.status];
    const isAwaited = !status?.summary?.snapshot && expectsMetadata(item, settings);
    const waitedMs = isAwaited ? (await (this.waits ??= this.readWaits())).get(item.key) : undefined;
    const health = metadataHealthOf(item, settings, waitedMs);
    if (!health) return undefined;
    const { lastAttemptAt, lastMatchAt, lastError, lastVerification, summary } = status ?? {};
    const field = metadataStatusOf(status);
    const { gaps = [], openGaps = 0, acknowledgedGaps = 0, fullPassAt, isUnfinished, resumeAt } = field ?? {};
    const { location } = store.at(key);
    return {
      location,
      ...health,
      advice: this.adviceOn(health.state, urlOf(item)!, location),
      ...{ lastAttemptAt, lastMatchAt, lastError, lastVerification, summary },
      ...{ gaps, openGaps, acknowledgedGaps, fullPassAt, isUnfinished, resumeAt },
      replica: await this.replicaCheck?.statusOf(key, status),
    };
  }

  /** Returns undefined if no repository has metadata. */
  summary(repositories: readonly WithMetadata[]): FleetMetadata | undefined {
    const all = repositories.flatMap(({ repository, metadata }) =>
      metadata ? { ...metadata, owner: ownerOf(repository) } : [],
    );
    if (all.length === 0) return undefined;
    const counts = Object.fromEntries(metadataStates.map((state) => [state, 0])) as FleetMetadata["counts"];
    for (const { state } of all) counts[state]++;
    const shared = groupShared(all, ({ owner, cause }) => cause && `${owner} ${cause}`)
      .filter(({ length }) => length > 1)
      .map((group): SharedCause => {
        const [first] = group as [(typeof all)[number]];
        const { owner, cause } = first;
        return {
          owner,
          cause: cause!,
          locations: group.map(({ location }) => location),
          advice: this.adviceOnAll(first, owner),
        };
      });
    return { counts, shared };
  }

  private adviceOn(state: MetadataState, url: string, location: string): string | undefined {
    if (state === "damaged") return this.advice("This mends it", "repair", location);
    if (state === "incomplete")
      return this.advice("If it cannot be had, this accepts that", "acknowledge", location);
    if (state === "missing" || state === "stale") return this.advice("This tries again", "sync", url);
    return undefined;
  }

  private adviceOnAll(example: MetadataStatus, owner: string): string | undefined {
    if (example.state === "off") return undefined;
    if (example.state !== "incomplete") return this.advice("This tries again", "sync");
    const lists = openLists(example).flatMap((name) => ["--list", name]);
    const words =
      lists.length > 0
        ? "If they cannot be had, this accepts just these"
        : "If they cannot be had, this accepts every gap of that owner";
    return this.advice(words, "acknowledge", "--all", owner, ...lists);
  }

  private advice(words: string, ...args: string[]): string {
    return `${words}:\n  packvault ${[...args, "--store", this.store.location].map(shellQuoted).join(" ")}`;
  }

  /**
   * Returns, by archive key, for how long metadata has been wanted and not begun. Only the records of notices know when
   * it was turned on. They are advice, so a failure to read them is ignored.
   */
  private async readWaits(): Promise<Map<string, number>> {
    const records = await Promise.all([
      readSeenProblems(this.store).catch(() => []),
      readState(this.store).then(
        ({ state }) => state.problems,
        () => [],
      ),
    ]);
    const awaited = records.flat().filter(({ cause }) => cause === notStarted);
    return new Map(awaited.map(({ subject, sinceMs }) => [subject, Date.now() - sinceMs]));
  }
}
