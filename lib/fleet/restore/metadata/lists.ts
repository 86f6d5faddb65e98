/** Restores labels and milestones. One that the destination has under the same name is left as it is. */
import type { Item, Label, Milestone } from "../../forges/admin/metadata/model.ts";
import type { Live, NewItem } from "../../forges/admin/metadata/writer.ts";
import { numberAt } from "../../forges/metadata/common.ts";
import { itemFolders } from "../../forges/metadata/layout.ts";
import { type RestoreContext, whyHidden } from "./context.ts";
import { marked, markerOf, withoutMarker } from "./marker.ts";

/** The key in the marker of a milestone that has yet to be closed. */
const milestoneKey = "milestone";

export class Lists {
  /** What the forge has, by the names in the archive. Undefined stands for one that it refused. */
  private readonly labels = new Map<string, Live<Label> | undefined>();
  private readonly milestones = new Map<string, Live<Milestone> | undefined>();
  private readonly liveLabels: Live<Label>[] = [];
  private readonly liveMilestones: Live<Milestone>[] = [];

  private constructor(private readonly context: RestoreContext) {}

  static async restore(context: RestoreContext): Promise<Lists> {
    const { archived, writer, receiver } = context;
    const lists = new Lists(context);
    for await (const label of writer.labels()) lists.liveLabels.push(label);
    for await (const milestone of writer.milestones()) lists.liveMilestones.push(milestone);
    // In the archived repository itself, an id finds what has been renamed.
    for (const { json } of await archived.members("labels")) {
      const label = archived.converter.label(json);
      const isIt = ({ forgeId }: Label): boolean => forgeId !== undefined && forgeId === label.forgeId;
      await lists.label(label, receiver.isOriginal ? lists.liveLabels.find(isIt) : undefined);
    }
    for (const { json } of await archived.members("milestones")) {
      // GitHub's API names a milestone by its number.
      const isIt = ({ id }: Live<Milestone>): boolean =>
        Number(id) === (numberAt(json, "number") ?? numberAt(json, "id"));
      await lists.milestone(
        archived.converter.milestone(json),
        receiver.isOriginal ? lists.liveMilestones.find(isIt) : undefined,
      );
    }
    return lists;
  }

  /**
   * Returns an item's labels and milestone, and whether that is all of them. It creates those that the lists did not have,
   * which were an organisation's or a group's.
   */
  async of(item: Item): Promise<Pick<NewItem, "labels" | "milestone"> & { isWhole: boolean }> {
    const labels = [];
    for (const label of item.labels) labels.push(await this.label(label));
    const title = item.milestone;
    const milestone = title ? await this.milestone({ title, description: "", isOpen: true }) : undefined;
    return {
      labels: [...new Set(labels)].filter((label) => label !== undefined),
      milestone,
      isWhole: !labels.includes(undefined) && (!title || milestone !== undefined),
    };
  }

  private async label(label: Label, renamed?: Live<Label>): Promise<Live<Label> | undefined> {
    const { writer, tally, forge } = this.context;
    if (this.labels.has(label.name)) return this.labels.get(label.name);
    const fitted = writer.fitLabel(label);
    const fold = (name: string): string => (forge.ignoresLabelCase ? name.toLowerCase() : name);
    let live = renamed ?? this.liveLabels.find(({ name }) => fold(name) === fold(fitted.name));
    if (live) tally.found("labels", label.name);
    else if (this.mayCreate()) {
      live = await tally.orGap(`label ${label.name}`, () =>
        tally.create("labels", label.name, () => writer.createLabel(fitted)),
      );
      if (live) this.liveLabels.push(live);
    }
    this.labels.set(label.name, live);
    return live;
  }

  private async milestone(
    wanted: Milestone,
    renamed?: Live<Milestone>,
  ): Promise<Live<Milestone> | undefined> {
    const { writer, tally } = this.context;
    const { title, isOpen } = wanted;
    if (this.milestones.has(title)) return this.milestones.get(title);
    // A milestone's description notifies nobody and runs nothing.
    const description = withoutMarker(wanted.description);
    const needsClosing = !isOpen && writer.closeMilestone !== undefined;
    const first = needsClosing
      ? marked({ key: milestoneKey, progress: "pending" }, description)
      : description;
    const found = renamed ?? this.liveMilestones.find((each) => each.title === title);
    if (found) tally.found("milestones", title);
    else if (!this.mayCreate()) return undefined;
    const live = await tally.orGap(`milestone ${title}`, async () => {
      const made =
        found ??
        (await tally.create("milestones", title, () =>
          writer.createMilestone({ ...wanted, description: first }),
        ));
      const isPending = needsClosing && markerOf(made.description)?.key === milestoneKey;
      return isPending ? writer.closeMilestone!(made, description) : made;
    });
    this.milestones.set(title, live);
    return live;
  }

  /** Records a gap if not. Whoever could see any kind of item could see the labels and milestones. */
  private mayCreate(): boolean {
    const hidden = whyHidden(this.context, ...itemFolders);
    if (hidden) this.context.tally.gap("withheld", "labels and milestones", hidden);
    return !hidden;
  }
}
