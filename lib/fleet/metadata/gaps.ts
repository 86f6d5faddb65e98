/** Keeps the gaps of a metadata archive: what the forge has, and would not give. */
import { printable } from "../../base/text.ts";
import { type Acknowledgements, type GapSummary, isOpenGap, type MetadataGap } from "../messages/metadata.ts";
import type { StoredGap } from "./cursor.ts";

/** Beyond this many, one gap stands for all further ones until the next full pass. */
const maxGaps = 10_000;
export const furtherGaps = "further items and files";
/** How many gaps a result and `status.json` show. */
const maxShownGaps = 20;

export class Gaps {
  private readonly byName: Map<string, StoredGap>;
  /** The gaps that this run has found or tried again. */
  private readonly tried = new Set<string>();

  constructor(
    stored: readonly StoredGap[],
    private readonly now: () => Date,
    private readonly acknowledgements: Acknowledgements | undefined,
  ) {
    this.byName = new Map(stored.map((gap) => [gap.what, gap]));
  }

  get all(): StoredGap[] {
    return [...this.byName.values()];
  }

  /** Names what a restore could not tell to be absent. It sees a missing file for itself. */
  get lacks(): string[] {
    const names = this.all.flatMap(
      ({ kind, what }) => ({ list: what, item: "the comments or reviews of some items", file: [] })[kind],
    );
    return [...new Set(names)].sort();
  }

  has(what: string): boolean {
    return this.byName.has(what);
  }

  /** Whether there is such a gap, and it is not acknowledged. */
  isOpen(what: string): boolean {
    const gap = this.byName.get(what);
    return gap !== undefined && isOpenGap(gap, this.acknowledgements);
  }

  add(kind: MetadataGap["kind"], what: string, reason: string): void {
    if (this.byName.size >= maxGaps && kind !== "list" && !this.has(what))
      return this.add("list", furtherGaps, reason);
    const now = this.now();
    const { acknowledgedAt, acknowledgedLists } = this.acknowledgements ?? {};
    // A new gap is open, even if a clock that was ahead gave the last acknowledgement its time.
    const acknowledgedMs = Date.parse(acknowledgedLists?.[what] ?? acknowledgedAt ?? "") || 0;
    const since =
      this.byName.get(what)?.since ?? new Date(Math.max(now.getTime(), acknowledgedMs + 1)).toISOString();
    this.tried.add(what);
    this.byName.set(what, { kind, what, reason: printable(reason, 500), since, triedMs: now.getTime() });
  }

  /** Returns the open gaps of items and files, and the others not tried since `passedMs`, longest untried first. */
  toRetry(passedMs: number): StoredGap[] {
    // A time in the future comes from a wrong clock, and counts as none.
    const lastTryMs = ({ triedMs }: StoredGap): number => (triedMs > this.now().getTime() ? 0 : triedMs);
    return this.all
      .filter(({ kind, what }) => kind !== "list" && !this.tried.has(what))
      .filter((gap) => this.isOpen(gap.what) || lastTryMs(gap) < passedMs)
      .sort((a, b) => lastTryMs(a) - lastTryMs(b));
  }

  /** Returns whether there was such a gap. */
  remove(what: string): boolean {
    return this.byName.delete(what);
  }

  /** Removes the gaps whose paths start with `prefix`, apart from `kept`. */
  removeUnder(prefix: string, kept: readonly string[] = []): void {
    for (const what of this.byName.keys())
      if (what.startsWith(prefix) && !kept.includes(what)) this.remove(what);
  }

  /** `latest` may be newer than the acknowledgements that the run began with. */
  summary(latest: Acknowledgements | undefined): GapSummary {
    const gaps = withAcknowledgements(
      this.all.map(({ triedMs, ...gap }) => gap),
      latest,
    );
    const openGaps = gaps.filter(({ acknowledged }) => !acknowledged).length;
    return { gaps: gaps.slice(0, maxShownGaps), openGaps, acknowledgedGaps: gaps.length - openGaps };
  }
}

/** Returns the gaps with the acknowledged ones marked, in the order in which they are shown. */
export function withAcknowledgements(
  gaps: readonly MetadataGap[],
  acknowledgements: Acknowledgements | undefined,
): MetadataGap[] {
  return gaps
    .map(({ acknowledged, ...gap }): MetadataGap =>
      isOpenGap(gap, acknowledgements) ? gap : { ...gap, acknowledged: true },
    )
    .sort((a, b) => rankOf(a) - rankOf(b));
}

/** Open gaps come first, and of those the whole lists. */
function rankOf({ acknowledged, kind }: MetadataGap): number {
  return (acknowledged ? 2 : 0) + (kind === "list" ? 0 : 1);
}
