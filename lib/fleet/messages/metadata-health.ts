/** What `status` says of metadata archives. `--json` prints it, so its field names are released. */
import type { GapSummary, MetadataGap } from "./metadata.ts";

/** Worst first. The first four make the fleet unhealthy. */
export const metadataStates = [
  /** The last verification found damage. */
  "damaged",
  /** Nothing is stored, and a run has failed, or none has begun within `staleAfter`. */
  "missing",
  /** A run has failed for good, or none has got further within `staleAfter`. */
  "stale",
  /** It has gaps that are not acknowledged. */
  "incomplete",
  /** Its first pass is yet to begin, or is making progress. */
  "pending",
  /** It is not kept current: metadata was turned off, or the repository has gone. */
  "off",
  "current",
] as const;

export type MetadataState = (typeof metadataStates)[number];

export interface MetadataHealth {
  /** Whether it should be current. */
  expected: boolean;
  state: MetadataState;
  /** Why it is not current, as a clause that can follow "because". */
  reason?: string;
  /** What is wrong, in words that are the same for every repository with that problem. They can follow "it". */
  cause?: string;
}

export function isMetadataProblem(health: MetadataHealth | undefined): boolean {
  return health !== undefined && metadataStates.indexOf(health.state) <= metadataStates.indexOf("incomplete");
}

/** Returns the names of the whole lists that are open gaps, sorted. */
export function openLists({ gaps }: GapSummary): string[] {
  return gaps
    .flatMap(({ kind, what, acknowledged }) => (kind === "list" && !acknowledged ? what : []))
    .sort();
}

/** Returns a phrase for each open gap, with its reason. Lists whose reasons differ only in their URLs share one. */
export function gapPhrases(gaps: readonly Omit<MetadataGap, "since">[]): string[] {
  const open = gaps.filter(({ acknowledged }) => !acknowledged);
  const lists = new Map<string, string[]>();
  for (const { what, reason } of open.filter(({ kind }) => kind === "list")) {
    const common = reason.replace(/^https?:\S+ /, "the forge ");
    lists.set(common, [...(lists.get(common) ?? []), what]);
  }
  return [
    ...Array.from(lists, ([reason, names]) => `${names.sort().join(", ")}: ${reason}`),
    ...open.filter(({ kind }) => kind !== "list").map(({ what, reason }) => `${what}: ${reason}`),
  ];
}

/** Several repositories of one owner whose metadata has the same `cause`. */
export interface SharedCause {
  owner: string;
  cause: string;
  /** Their archives' locations, which tell apart two repositories that have had one URL. */
  locations: string[];
  /** What to do about all of them, with commands to paste. */
  advice?: string;
}

export interface FleetMetadata {
  counts: Record<MetadataState, number>;
  shared: SharedCause[];
}
