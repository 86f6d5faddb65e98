/** Restores issues and pull requests: decides what each becomes and under which number, and creates it. */
import { PackvaultError } from "../../../base/errors.ts";
import { count } from "../../../base/text.ts";
import type { LiveItem } from "../../forges/admin/metadata/writer.ts";
import type { ItemName } from "../../forges/metadata/layout.ts";
import type { ArchivedItem } from "./archived.ts";
import { type ItemTexts, itemTextsOf, finishItem, needsOneWrite } from "./item-texts.ts";
import { checkCreated, type RestoreContext, whyHidden } from "./context.ts";
import type { Entry } from "./entries.ts";
import { isRefusal } from "./tally.ts";
import type { Lists } from "./lists.ts";
import { marked } from "./marker.ts";
import { Numbers } from "./numbers.ts";
import { pointerKeyOf, type Survey } from "./survey.ts";
import { nounFor, referenceTo } from "./wording.ts";

/** A longer run of unused numbers takes `force`. GitLab lets an import give an issue any number. */
const maxPlaceholdersInARow = 10_000;
const itemsPerNotice = 500;
/** The statuses by which a forge says that a pull request cannot be, as when its branches do not differ. */
const impossiblePull = [400, 409, 422];

type KeyedItem = ArchivedItem & { key: string };

/** One pass over the items. */
export class ItemsRestore {
  private readonly numbers: Numbers;
  private readonly places: Survey["places"];
  /** The items whose numbers are not known yet: they come after those that keep theirs. */
  private readonly displaced = new Set<Entry>();
  /** The items that refer to one of those, and are finished last. */
  private readonly waiting: Entry[] = [];
  /** The items that were left out with a gap of their own. */
  private readonly leftOut = new Set<Entry>();
  private createdCount = 0;

  /** `entries` has all archived items by their references, and `absent` those that are to be created. */
  constructor(
    private readonly context: RestoreContext,
    private readonly lists: Lists,
    private readonly entries: Map<string, Entry>,
    private readonly absent: Set<Entry>,
    survey: Survey & { choosesNumbers: boolean },
  ) {
    this.numbers = new Numbers(context, survey, survey.choosesNumbers);
    this.places = survey.places;
    this.displaceAfter(0);
  }

  async run(): Promise<void> {
    const { numbers, displaced } = this;
    const entries = [...this.entries.values()];
    let obstacle: string | undefined;
    for (const entry of entries) {
      if (!this.absent.has(entry)) await this.resume(entry);
      else if (!displaced.has(entry)) obstacle ??= await this.createUnderOwnNumber(entry);
      if (!obstacle) await this.point(entry);
    }
    const last = entries.findLast(({ folder }) => folder === "issues");
    for (const entry of entries.filter((each) => displaced.has(each))) {
      if (entry.folder !== "issues") obstacle ??= this.whyNumbersAreUnknown();
      // If the last issue was not restored, references to it must not lead to another item.
      if (!obstacle && last && this.absent.has(last)) await numbers.skipTo(last.number + 1);
      obstacle ??= await this.create(entry, undefined);
      displaced.delete(entry);
    }
    await numbers.tidy(!obstacle);
    if (obstacle) {
      const left = [...this.absent].filter((each) => !this.places.has(each.key) && !this.leftOut.has(each));
      const others = left.length > 1 ? ` and ${count(left.length - 1, "other item")}` : "";
      return this.context.tally.gap("withheld", whatOf(left[0]!) + others, obstacle);
    }
    // What has not been created by now gets no number, so nothing waits for it.
    this.absent.clear();
    for (const entry of this.waiting.splice(0)) await this.resume(entry);
  }

  /** Notes which of the absent items after `number` cannot have their own numbers. */
  private displaceAfter(number: number): void {
    for (const entry of this.absent) {
      if (entry.folder !== "issues" || (entry.number > number && !this.numbers.isFree(entry.number)))
        this.displaced.add(entry);
    }
  }

  /** Returns why the restore has to stop here, if it has to. */
  private async createUnderOwnNumber(entry: Entry): Promise<string | undefined> {
    const { numbers, context } = this;
    const placeholders = numbers.placeholdersBefore(entry.number);
    const unknown = placeholders > 0 && this.whyNumbersAreUnknown();
    if (unknown) return unknown;
    if (placeholders > maxPlaceholdersInARow && !context.force)
      return `its number takes ${count(placeholders, "placeholder")} before it. Add --force to make them`;
    return this.create(entry, entry.number);
  }

  private whyNumbersAreUnknown(): string | undefined {
    const { archived, force } = this.context;
    const { complete, lacks } = archived.about;
    if (force || (complete && !lacks.some((list) => /issues|requests/.test(list)))) return undefined;
    return "the snapshot lacks items, whose numbers it would use up. Restore a later one, or add --force";
  }

  /** Creates an item, under `number` if the forge still has that to give. Returns why the restore has to stop, if so. */
  private async create(entry: Entry, number: number | undefined): Promise<string | undefined> {
    const { archived, forge, receiver, tally, force, dryRun, report } = this.context;
    const { numbers } = this;
    const hidden = whyHidden(this.context, entry.folder);
    if (hidden) return hidden;
    const item = { ...(await archived.item(entry)), key: entry.key };
    if (item.isConfidential && !forge.hasConfidential && !receiver.isPrivate) {
      this.leftOut.add(entry);
      return tally.gap(
        "withheld",
        whatOf(entry),
        "it is confidential. Make the repository private, and run this again",
      );
    }
    const branches = branchesOf(item)?.map((name) => receiver.refStatus(`refs/heads/${name}`));
    if (branches?.includes("refused") && !force)
      return `a branch of ${whatOf(entry)} did not arrive. Run this again once it has, or add --force`;
    const isPull = branches?.every((status) => status === "present") ?? false;

    if (number !== undefined) await numbers.skipTo(number);
    if (number !== undefined && !numbers.isFree(number)) return void this.displaced.add(entry);
    const made = (isPull ? await this.createPull(item) : undefined) ?? (await this.createIssue(item, number));
    if (!made) return void this.leftOut.add(entry);
    const { live } = made;
    this.places.set(entry.key, { folder: live.folder, number: live.number, progress: "pending" });
    this.displaced.delete(entry);
    checkCreated(this.context, live);
    if (live.folder === "issues") numbers.take(live.number);
    if (number !== undefined && live.folder === "issues" && live.number !== number)
      this.displaceAfter(number);
    tally.renumber(referenceTo(entry), referenceTo(live));
    await numbers.tidy();
    const { texts, isSettled } = made.isSettled ? made : await this.word(item, live.pull !== undefined);
    if (isSettled) await finishItem(this.context, texts, live, true);
    else this.waiting.push(entry);
    if (++this.createdCount % itemsPerNotice === 0 && !dryRun)
      report({
        kind: "notice",
        message: `Restored ${this.createdCount} of ${count(this.absent.size, "item")}`,
      });
    return undefined;
  }

  private async createPull(item: KeyedItem): Promise<Made | undefined> {
    const { writer, tally, force } = this.context;
    const { head, base, isDraft } = item.pull!;
    const worded = await this.word(item, true);
    const { title, labels, milestone, what } = worded.texts;
    const body = marked({ key: item.key, progress: "pending" }, worded.texts.text);
    const live = await tally.orRefusal(`opening ${what}`, () =>
      tally.create("pullRequests", item.key, () =>
        writer.createPull({ title, body, labels, milestone, head: head!, base: base!, isDraft }),
      ),
    );
    if (!(live instanceof PackvaultError)) return { ...worded, live };
    // A closed issue takes its number for good, so only a clear refusal leads to one.
    if (live.retryable && live.httpStatus !== 500) throw live;
    if (!force && !impossiblePull.includes(live.httpStatus ?? 0)) {
      const remedy = "Run this again, or add --force to make it a closed issue";
      throw new PackvaultError("server", `${what} could not be opened, since ${live.problem}. ${remedy}`);
    }
    return tally.gap("omitted", what, `it is a closed issue now, since ${live.problem}`);
  }

  private async createIssue(item: KeyedItem, number: number | undefined): Promise<Made | undefined> {
    const { writer, forge, tally } = this.context;
    const worded = await this.word(item, false);
    const { title, labels, milestone, text, what } = worded.texts;
    const progress = worded.isSettled && needsOneWrite(worded.texts) ? "done" : "pending";
    const issue = {
      ...{ title, labels, milestone, body: marked({ key: item.key, progress }, text) },
      number: this.numbers.areChosen ? number : undefined,
      isConfidential: Boolean(item.isConfidential) && forge.hasConfidential,
    };
    try {
      return { ...worded, live: await tally.create("issues", item.key, () => writer.createIssue(issue)) };
    } catch (error) {
      // Going on uses up its number, so a temporary failure stops the restore however often it comes.
      if (!isRefusal(error)) throw error;
      return tally.gap("failed", what, error.problem);
    }
  }

  /** Finishes an item that a restore has begun. */
  private async resume(entry: Entry): Promise<void> {
    const { archived, writer, tally } = this.context;
    const place = this.places.get(entry.key);
    if (place) tally.renumber(referenceTo(entry), referenceTo(place));
    if (!place || place.progress === "done") return;
    const hidden = whyHidden(this.context, entry.folder);
    if (hidden) return tally.gap("withheld", `the rest of ${whatOf(entry)}`, hidden);
    const [item, live] = [await archived.item(entry), await writer.item(place)];
    const { texts, isSettled } = await this.word({ ...item, key: entry.key }, live.pull !== undefined);
    if (isSettled) await finishItem(this.context, texts, live, false);
    else this.waiting.push(entry);
  }

  /** Where a pull request has become a merge request, gives its old number to a closed issue that leads there. */
  private async point(entry: Entry): Promise<void> {
    const { numbers, context } = this;
    const { writer, tally } = context;
    const [place, key] = [this.places.get(entry.key), pointerKeyOf(entry)];
    const pointer = this.places.get(key);
    if (entry.folder !== "issues" || place?.folder !== "merge-requests" || pointer?.progress === "done")
      return;
    if (!pointer && !(numbers.isFree(entry.number) && numbers.placeholdersBefore(entry.number) === 0)) return;
    const text = `Pull request \`${referenceTo(entry)}\` is now ${referenceTo(place)}.`;
    await tally.orGap(`the issue for the number of ${whatOf(entry)}`, async () => {
      const live = pointer
        ? await writer.item(pointer)
        : await writer.createIssue({
            ...{
              title: text.replace(/[`.]/g, ""),
              body: marked({ key, progress: "pending" }, text),
              labels: [],
            },
            number: numbers.areChosen ? entry.number : undefined,
            isConfidential: false,
          });
      numbers.take(live.number);
      await writer.finishItem(live, {
        body: marked({ key, progress: "done" }, text),
        closes: true,
        locks: false,
      });
      tally.wrote(key);
    });
  }

  /** `isSettled` says that every item that the texts refer to has its number. */
  private async word(item: KeyedItem, isOnPull: boolean): Promise<Omit<Made, "live">> {
    let isSettled = true;
    const referring = this.context.references.given((target) => {
      const place = this.places.get(target.key);
      const mayMove = this.displaced.has(target) || (!this.numbers.areKnown && this.absent.has(target));
      if (!place && mayMove) isSettled = false;
      return place;
    });
    const texts = await itemTextsOf(this.context, this.lists, item, isOnPull, referring);
    return { texts, isSettled };
  }
}

interface Made {
  live: LiveItem;
  texts: ItemTexts;
  isSettled: boolean;
}

/** Returns the branches that an item needs to be an open pull request again, if it can be one. */
function branchesOf({ isOpen, pull }: ArchivedItem): string[] | undefined {
  return isOpen && pull?.isHeadOwn && pull.head && pull.base ? [pull.head, pull.base] : undefined;
}

function whatOf(entry: ItemName & { isPull: boolean }): string {
  return `${nounFor(entry.folder, entry.isPull)} ${referenceTo(entry)}`;
}
