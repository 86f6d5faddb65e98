/** Words an item, and gives one that is on the forge its files, its comments and its final state. */
import type { Comment } from "../../forges/admin/metadata/model.ts";
import type { LiveComment, LiveItem, NewItem } from "../../forges/admin/metadata/writer.ts";
import type { ArchivedFile, ArchivedItem } from "./archived.ts";
import { ownMarkerOf, type RestoreContext } from "./context.ts";
import { codeSpan, escapeLine, type Referring } from "./escape.ts";
import { restoreFiles } from "./files.ts";
import type { Lists } from "./lists.ts";
import { keyOf, marked, markerOf, withoutMarker } from "./marker.ts";
import { linksTo, textsOf } from "./text.ts";
import { commentSentences, hunkOf, itemSentences, nounFor, referenceTo } from "./wording.ts";

/** A comment as it is to be written. */
interface CommentText {
  key: string;
  /** What a gap calls it. */
  what: string;
  text: string;
  files: ArchivedFile[];
  isInternal: boolean;
}

/** An item as it is to be written. No text has its marker yet. */
export interface ItemTexts extends Pick<NewItem, "labels" | "milestone"> {
  key: string;
  what: string;
  title: string;
  text: string;
  files: ArchivedFile[];
  comments: CommentText[];
  closes: boolean;
  closeReason?: string;
  locks: boolean;
  /** False if a label or the milestone could not be created, or a comment is withheld. */
  isWhole: boolean;
}

/** `isPull` says that the item is a pull request on the forge too. */
export async function itemTextsOf(
  context: RestoreContext,
  lists: Lists,
  item: ArchivedItem & { key: string },
  isPull: boolean,
  referring: Referring,
): Promise<ItemTexts> {
  const { forge, writer, archived, receiver, tally } = context;
  const { titleLength, bodyBytes } = forge.limits;
  const how = { hasQuickActions: forge.hasQuickActions, isOnPull: isPull, ...referring };
  const files = writer.attach ? "uploaded" : "left";
  const what = `${nounFor(item.folder, Boolean(item.pull))} ${referenceTo(item)}`;

  // A title is never written again, so its references keep their numbers. The room is for a draft's prefix.
  const title = escapeLine(item.title, {
    ...how,
    ...context.references.given(() => undefined),
    reference: (sign, number) => sign + number,
  }).trim();
  const mayBeCut = Buffer.byteLength(title) > titleLength - 10;
  const sentences = [
    ...itemSentences(item, archived.about.repository, isPull),
    ...(mayBeCut ? [`Its title was ${codeSpan(item.title)}.`] : []),
  ];
  const [text, ...rest] = textsOf(item, { sentences, files }, how, bodyBytes);
  const comments = rest.map((each, nth): CommentText => {
    const part = `part ${nth + 2} of ${what}`;
    return { key: `${item.key}.${nth + 2}`, what: part, text: each, files: item.files, isInternal: false };
  });

  let isWithheld = false;
  for (const comment of item.comments.filter((each) => saysSomething(each) || each.files.length > 0)) {
    const name = `${comment.kind.replace("-", " ")} ${comment.id} of ${what}`;
    if (comment.isInternal && !forge.hasConfidential && !receiver.isPrivate) {
      tally.gap("withheld", name, "it is an internal note. Make the repository private, and run this again");
      isWithheld = true;
      continue;
    }
    const preface = { sentences: commentSentences(comment), block: hunkOf(comment), files } as const;
    const isInternal = Boolean(comment.isInternal) && forge.hasConfidential;
    textsOf(comment, preface, how, bodyBytes).forEach((each, nth) => {
      const key = `${keyOf(comment.kind, comment)}.${nth + 1}`;
      comments.push({ key, what: name, text: each, files: comment.files, isInternal });
    });
  }

  const { isWhole, ...listed } = await lists.of(item);
  return {
    ...{ key: item.key, what, text: text!, files: item.files, comments, ...listed },
    title:
      title.slice(0, titleLength - (isPull && item.pull?.isDraft ? 10 : 0)).replace(/\p{Cs}$/u, "") ||
      "Untitled",
    closes: !item.isOpen || (item.pull !== undefined && !isPull),
    closeReason: item.closeReason,
    locks: Boolean(item.isLocked),
    isWhole: isWhole && !isWithheld,
  };
}

/** A review that only holds comments on lines says nothing itself. */
function saysSomething({ verdict, body }: Comment): boolean {
  return verdict !== "commented" || body.trim() !== "";
}

/** Whether the request that creates an item can do all. */
export function needsOneWrite({ comments, files, closes, locks, isWhole }: ItemTexts): boolean {
  return comments.length + files.length === 0 && !closes && !locks && isWhole;
}

/** Adds what an item on the forge lacks, and records in its marker how far that got. `isNew` says that it has no comments. */
export async function finishItem(
  context: RestoreContext,
  texts: ItemTexts,
  live: LiveItem,
  isNew: boolean,
): Promise<void> {
  const { writer, tally } = context;
  const { key, what } = texts;
  const progress = markerOf(live.body)?.progress;
  const isPending = progress === "pending";
  // Once an item is in its final state, people may have edited it.
  const own = await attach(
    context,
    texts,
    live,
    undefined,
    isPending ? texts.text : withoutMarker(live.body),
  );
  const hasComments = await restoreComments(context, texts.comments, live, isNew);

  const isWhole = texts.isWhole && own.isWhole && hasComments;
  const body = marked({ key, progress: isWhole ? "done" : "lacking" }, own.text);
  const absent = absentFrom(live, texts);
  if (body.trimEnd() === live.body.trimEnd() && !absent.labels && !absent.milestone) return;
  const [closes, locks] = [isPending && texts.closes, isPending && texts.locks];
  const ending = { body, closes: closes && live.isOpen, closeReason: texts.closeReason, locks, ...absent };
  const ended = await tally.orGap(what, () => writer.finishItem(live, ending));
  if (!ended) return;
  tally.wrote(key);

  const { labels, milestone } = absentFrom(ended, texts);
  const ignored = [
    closes && ended.isOpen && "its state",
    labels && "its labels",
    milestone && "its milestone",
  ];
  if (ignored.some(Boolean)) {
    tally.gap("failed", what, `the forge did not keep ${ignored.filter(Boolean).join(" or ")}`);
    const again = marked({ key, progress: ignored[0] ? "pending" : "lacking" }, own.text);
    await tally.orGap(what, () => writer.finishItem(ended, { body: again, closes: false, locks: false }));
  }
  if (locks && !ended.isLocked) tally.gap("omitted", what, "the forge did not lock it");
}

/** Returns all labels if one is absent, and the milestone if that is. */
function absentFrom(
  live: LiveItem,
  { labels, milestone }: ItemTexts,
): Partial<Pick<NewItem, "labels" | "milestone">> {
  const hasLabels = labels.every(({ name }) => live.labels.some((label) => label.name === name));
  return {
    labels: hasLabels ? undefined : labels,
    milestone: live.milestone === undefined ? milestone : undefined,
  };
}

/** Says whether all of them are there, with their files. */
async function restoreComments(
  context: RestoreContext,
  comments: CommentText[],
  item: LiveItem,
  isNew: boolean,
): Promise<boolean> {
  const { writer, tally } = context;
  const existing = new Map<string, LiveComment>();
  for await (const live of isNew || comments.length === 0 ? [] : writer.comments(item)) {
    const marker = await ownMarkerOf(context, live);
    if (marker && !existing.has(marker.key)) existing.set(marker.key, live);
  }
  let isWhole = true;
  for (const comment of comments) {
    const { key, what, text, files, isInternal } = comment;
    const progress = writer.attach && files.some((file) => linksTo(text, file)) ? "pending" : "done";
    const create = (): Promise<LiveComment> =>
      writer.createComment(item, marked({ key, progress }, text), isInternal);
    if (existing.has(key)) tally.found("comments", key);
    const live = existing.get(key) ?? (await tally.orGap(what, () => tally.create("comments", key, create)));
    if (!live || !(await finishComment(context, comment, item, live))) isWhole = false;
  }
  return isWhole;
}

async function finishComment(
  context: RestoreContext,
  comment: CommentText,
  item: LiveItem,
  live: LiveComment,
): Promise<boolean> {
  const { writer, tally } = context;
  if (writer.attach && markerOf(live.body)?.progress === "done") return true;
  const { text, isWhole } = await attach(context, comment, item, live, withoutMarker(live.body));
  const body = marked({ key: comment.key, progress: isWhole ? "done" : "lacking" }, text);
  if (body === live.body) return isWhole;
  const isEdited = await tally.orGap(comment.what, () =>
    writer.editComment(item, live, body).then(() => true),
  );
  return isWhole && isEdited === true;
}

/** Uploads the files to whose old places `text` still links. */
async function attach(
  context: RestoreContext,
  { what, files }: Pick<CommentText, "what" | "files">,
  item: LiveItem,
  comment: LiveComment | undefined,
  text: string,
): ReturnType<typeof restoreFiles> {
  const { writer, tally } = context;
  const linked = files.filter((file) => linksTo(text, file));
  if (writer.attach) {
    const add = writer.attach.bind(writer, item, comment);
    return restoreFiles(context, linked, { what, files: (comment ?? item).files, add }, text);
  }
  for (const { name, path, pointer } of linked) {
    if (pointer)
      tally.gap("omitted", `file ${name} of ${what}`, `the forge has no API for attachments. It is ${path}`);
    else tally.gap("missing", `file ${name} of ${what}`, "the archive does not have it");
  }
  return { text, isWhole: true };
}
