/**
 * Keeps track of the numbers of issues. A forge gives them out in order, so a number that no item has is used up with a
 * placeholder. That is deleted only once a later issue exists, since a second run must see how far the numbers have got.
 */
import { hasCode } from "../../../base/errors.ts";
import { checkCreated, type RestoreContext } from "./context.ts";
import { isRefusal } from "./tally.ts";
import { marked, placeholderKey } from "./marker.ts";
import type { Survey } from "./survey.ts";

const placeholder = {
  title: "Unused number",
  text: "The backup that this repository was restored from had nothing to put under this number.",
};

export class Numbers {
  /** The lowest number that a new issue can get. It gets a higher one if the latest issues were deleted. */
  private next = 1;
  private readonly taken: Set<number>;
  private placeholders: number[];
  private mayDelete = true;
  private hasTaken = false;

  /** `areChosen` says that an issue can be given any free number. */
  constructor(
    private readonly context: RestoreContext,
    { taken, placeholders }: Survey,
    readonly areChosen: boolean,
  ) {
    this.taken = taken;
    this.placeholders = placeholders;
    for (const number of taken) this.next = Math.max(this.next, number + 1);
  }

  /** Whether `isFree` is certain. Only a new issue shows which numbers the forge has given to ones that were deleted. */
  get areKnown(): boolean {
    return this.areChosen || this.hasTaken;
  }

  isFree(number: number): boolean {
    return this.areChosen ? !this.taken.has(number) : number >= this.next;
  }

  /** Returns how many placeholders it takes before an issue can have a free number. */
  placeholdersBefore(number: number): number {
    return this.areChosen ? 0 : number - this.next;
  }

  /** Creates placeholders until the next issue gets `number`, or the forge turns out to be past it. */
  async skipTo(number: number): Promise<void> {
    const { writer, tally } = this.context;
    while (this.placeholdersBefore(number) > 0) {
      const body = marked({ key: placeholderKey, progress: "pending" }, placeholder.text);
      const live = await writer.createIssue({
        title: placeholder.title,
        body,
        labels: [],
        isConfidential: false,
      });
      tally.wrote(`placeholder ${live.number}`);
      checkCreated(this.context, live);
      this.placeholders.push(live.number);
      this.take(live.number);
    }
  }

  /** Notes the number that the forge has given. */
  take(number: number): void {
    this.hasTaken = true;
    this.taken.add(number);
    this.next = Math.max(this.next, number + 1);
  }

  /** Deletes or closes the placeholders below the latest issue. With `closesLatest`, one that is the latest is closed. */
  async tidy(closesLatest = false): Promise<void> {
    const { writer, tally } = this.context;
    const isLatest = (number: number): boolean => number === this.next - 1;
    for (const number of this.placeholders.filter((each) => closesLatest || !isLatest(each))) {
      if (isLatest(number) || !(await this.delete(number))) {
        const body = marked({ key: placeholderKey, progress: "done" }, placeholder.text);
        await tally.orGap(`placeholder #${number}`, async () =>
          writer.finishItem(await writer.item({ folder: "issues", number }), {
            body,
            closes: true,
            locks: false,
          }),
        );
      }
    }
    this.placeholders = this.placeholders.filter((each) => !closesLatest && isLatest(each));
  }

  private async delete(number: number): Promise<boolean> {
    const { writer } = this.context;
    if (!writer.deleteIssue || !this.mayDelete) return false;
    await writer.deleteIssue(number).catch((error: unknown) => {
      if (!isRefusal(error) && !hasCode(error, "auth")) throw error;
      this.mayDelete = false;
    });
    return this.mayDelete;
  }
}
