/** What a run that archives issues and releases returns, and what it adds to `status.json`. */
import * as v from "valibot";

export const metadataGapSchema = v.object({
  /** `list`: a whole list, mostly for lack of a right. `item`: a part of one issue or pull request. `file`: one file. */
  kind: v.picklist(["list", "item", "file"]),
  /** For a list: its name, such as "branch protections". Otherwise a path in the archive. */
  what: v.string(),
  reason: v.string(),
  /** When it was first seen. */
  since: v.string(),
  acknowledged: v.optional(v.literal(true)),
});
/** Something that the forge has and the metadata archive lacks. */
export type MetadataGap = v.InferOutput<typeof metadataGapSchema>;

const gapSummary = v.object({
  /** The first few gaps. Those that are not acknowledged come first. */
  gaps: v.array(metadataGapSchema),
  openGaps: v.number(),
  acknowledgedGaps: v.number(),
});
export type GapSummary = v.InferOutput<typeof gapSummary>;

const metadataStatusSchema = v.object({
  metadata: v.object({
    ...gapSummary.entries,
    /** Gaps from before this time are acknowledged. */
    acknowledgedAt: v.optional(v.string()),
    /** By a list's name, the time that stands for `acknowledgedAt` for its gap. Empty if that was withdrawn. */
    acknowledgedLists: v.optional(v.record(v.string(), v.string())),
    /** When the last full pass that finished began. Absent until the first has finished. */
    fullPassAt: v.optional(v.string()),
    /** Set if the last run left work for the next. */
    isUnfinished: v.optional(v.literal(true)),
    /** With `isUnfinished`: when the rate limit lets the work go on. */
    resumeAt: v.optional(v.string()),
  }),
});
/** The field that a metadata archive's `status.json` has besides the usual ones. */
export type MetadataStatusField = v.InferOutput<typeof metadataStatusSchema>;

export function metadataStatusOf(status: unknown): MetadataStatusField["metadata"] | undefined {
  return v.is(metadataStatusSchema, status) ? status.metadata : undefined;
}

export type Acknowledgements = Pick<MetadataStatusField["metadata"], "acknowledgedAt" | "acknowledgedLists">;

/** Whether a gap is not acknowledged. */
export function isOpenGap({ what, since }: MetadataGap, given: Acknowledgements = {}): boolean {
  return since > (given.acknowledgedLists?.[what] ?? given.acknowledgedAt ?? "");
}

/** The outcome of one run. It has not succeeded while `openGaps` is above 0, whatever its `status`. */
export interface MetadataResult extends GapSummary {
  /** `partial` means that the time or the rate limit left work for the next run. */
  status: "archived" | "unchanged" | "partial";
  repository: string;
  location: string;
  /** The latest snapshot. Null if there is none yet. */
  snapshot: number | null;
  files: { added: number; changed: number; removed: number };
  /** How many requests went to the forge, not counting retries. */
  requests: number;
  /** With `partial`: when the rate limit lets the work go on. */
  resumeAt?: string;
}
