/** What upkeep did, as `packvault maintain --json` prints it and the maintain function returns it. */
import type { Alert, Failure } from "./results.ts";

/** `prune` is retention and the sweep. */
export type UpkeepStep = "verify" | "copy" | "prune" | "verify-replica" | "prune-replica";

/** What was done for one archive in one store. */
export interface StoreUpkeep {
  /** Whether it is damaged, as this run or an earlier one found. */
  damaged: boolean;
  /** Absent unless this run finished a verification. */
  verification?: "ok" | "damaged";
  /** The snapshots that retention expired. */
  expired: number[];
  sweptBytes: number;
}

export interface UpkeepOutcome extends StoreUpkeep {
  repository: string;
  location: string;
  /** The worst that applies, to the replica too. `partial` means that the deadline came before the end, or the start. */
  status: "damaged" | "failed" | "partial" | "ok";
  replica?: StoreUpkeep & { location: string; copy?: "copied" | "unchanged" | "partial" | "failed" };
  errors: (Failure & { step: UpkeepStep })[];
}

/** These count archives, apart from `expired`, which counts snapshots, and `sweptBytes`. Both include the replica's. */
export interface UpkeepCounts {
  verified: number;
  damaged: number;
  failed: number;
  copied: number;
  expired: number;
  sweptBytes: number;
}

export interface MaintainResult {
  /** `failed` if an archive is damaged or a step failed, else `partial` if the deadline left work undone. */
  status: "ok" | "partial" | "failed";
  counts: UpkeepCounts & { partial: number };
  archives: UpkeepOutcome[];
  /** The damage that this run found. */
  alerts: Alert[];
}

/** What a timer's invocation of the maintain function returns. Its `damaged` counts only what it found itself. */
export interface TimerResult extends UpkeepCounts {
  /** `partial` means that the time ran out, and the next invocation carries on. */
  status: "finished" | "partial";
  archives: number;
  /** How many jobs it queued. Absent without a queue. */
  queued?: number;
}

/** Returns the record of an archive in the replica for which nothing has been done yet. */
export function untouchedCopy(
  replica: string,
  key: string,
  damaged = false,
): NonNullable<UpkeepOutcome["replica"]> {
  return { location: `${replica.replace(/\/+$/, "")}/${key}`, damaged, expired: [], sweptBytes: 0 };
}

export function countsOf(outcomes: readonly UpkeepOutcome[]): UpkeepCounts {
  const sum = (valueOf: (outcome: UpkeepOutcome) => number | boolean): number =>
    outcomes.reduce((total, outcome) => total + Number(valueOf(outcome)), 0);
  return {
    verified: sum(({ verification }) => verification === "ok"),
    damaged: sum(({ status }) => status === "damaged"),
    failed: sum(({ errors }) => errors.length > 0),
    copied: sum(({ replica }) => replica?.copy === "copied"),
    expired: sum(({ expired, replica }) => expired.length + (replica?.expired.length ?? 0)),
    sweptBytes: sum(({ sweptBytes, replica }) => sweptBytes + (replica?.sweptBytes ?? 0)),
  };
}
