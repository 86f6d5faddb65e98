/** Words what a restore puts before old text: who wrote it, when, and what it was. No I/O. */
import type { Comment, Item, Pull, Release, Written } from "../../forges/admin/metadata/model.ts";
import type { ItemName } from "../../forges/metadata/layout.ts";
import { codeBlock, codeSpan } from "./escape.ts";

/** How much is shown of the diff above a comment on a line. */
const hunkLimits = { lines: 8, lineLength: 200 };

const verdicts: Record<NonNullable<Comment["verdict"]>, string> = {
  approved: "approved the changes",
  "changes-requested": "requested changes",
  commented: "reviewed the changes",
  dismissed: "gave a review, which was dismissed,",
};

/** Returns `#3`, or `!3` for one of GitLab's merge requests. */
export function referenceTo({ folder, number }: ItemName): string {
  return `${folder === "issues" ? "#" : "!"}${number}`;
}

export function nounFor(folder: ItemName["folder"], isPull: boolean): string {
  return folder === "merge-requests" ? "merge request" : isPull ? "pull request" : "issue";
}

/** `repository` is the URL of the item's repository, and `isPull` says that it becomes a pull request again. */
export function itemSentences(item: Item, repository: string, isPull: boolean): string[] {
  const { pull, closedAt, closeReason, assignees } = item;
  const was = `${nounFor(item.folder, Boolean(pull))} ${codeSpan(referenceTo(item))}`;
  const of = codeSpan(repository.replace(/^\w+:\/\/|\.git$/g, ""));
  const reason = closeReason && closeReason !== "completed" ? ` as ${codeSpan(closeReason)}` : "";
  return [
    `${who(item)} opened this${when(item.createdAt)}, as ${was} of ${of}.`,
    ...(pull ? pullSentences(pull, item.isOpen && !isPull) : []),
    ...(item.isOpen || pull?.isMerged ? [] : [`It was closed${reason}${when(closedAt)}.`]),
    ...(item.isConfidential ? ["It was confidential."] : []),
    ...(assignees.length > 0 ? [`It was assigned to ${listed(assignees)}.`] : []),
  ];
}

function pullSentences(pull: Pull, isLostAsOpen: boolean): string[] {
  const { head, base, headCommit, mergeCommit, mergedBy, reviewers } = pull;
  const from = `${codeSpan(head ?? "")}${pull.isHeadOwn ? "" : " of a fork"}${headCommit ? `, at ${commit(headCommit)},` : ""}`;
  const merge = `${mergedBy ? ` by ${codeSpan(mergedBy)}` : ""}${when(pull.mergedAt)}${mergeCommit ? `, as ${commit(mergeCommit)}` : ""}`;
  return [
    ...(head && base ? [`It asked to merge ${from} into ${codeSpan(base)}.`] : []),
    ...(pull.isMerged ? [`It was merged${merge}.`] : []),
    ...(isLostAsOpen
      ? [`It was still open${pull.isDraft ? ", as a draft" : ""}, and could not be opened again.`]
      : []),
    ...(reviewers.length > 0 ? [`A review was asked of ${listed(reviewers)}.`] : []),
  ];
}

export function commentSentences(comment: Comment): string[] {
  const { verdict, code } = comment;
  const line = code?.line ? `, line ${code.line}` : "";
  const about = code
    ? ` on ${codeSpan(code.path)}${line}${code.commit ? ` at ${commit(code.commit)}` : ""},`
    : "";
  return [
    `${who(comment)} ${verdict ? verdicts[verdict] : `commented${about}`}${when(comment.createdAt)}`.replace(
      /,?$/,
      ".",
    ),
    ...(comment.isInternal ? ["It was an internal note."] : []),
  ];
}

/** Returns the end of the diff that a comment on a line is about. */
export function hunkOf({ code }: Comment): string | undefined {
  const lines = code?.diffHunk?.split(/\r\n?|\n/).slice(-hunkLimits.lines);
  const shown = lines?.map((line) => [...line].slice(0, hunkLimits.lineLength).join(""));
  return shown && codeBlock(shown.join("\n"), "diff");
}

export function releaseSentences(release: Release): string[] {
  const verb = release.isDraft ? "drafted" : "published";
  return [
    `${who(release)} ${verb} this${release.isPrerelease ? " pre-release" : ""}${when(release.createdAt)}.`,
  ];
}

export function continuationOf(written: Written, nth: number, total: number): string {
  return `Part ${nth} of ${total} of what ${who(written)} wrote${when(written.createdAt)}.`;
}

/** Returns a Markdown link. An address that could end the link early is encoded. */
export function linkTo(name: string, url: string): string {
  const encoded = url.replace(/[\s()<>`]/g, (sign) =>
    Buffer.from(sign).toString("hex").replace(/../g, "%$&"),
  );
  return `[${codeSpan(name)}](${encoded})`;
}

function who({ author }: Written): string {
  return author ? codeSpan(author) : "An unknown account";
}

function when(time: string | undefined): string {
  const date = new Date(time ?? NaN);
  return Number.isNaN(date.getTime()) ? "" : ` on ${date.toISOString().replace(/T(.{8}).*/, " $1 UTC")}`;
}

function listed(logins: string[]): string {
  return logins.map(codeSpan).join(", ");
}

/** Forges turn a bare id into a link. */
function commit(id: string): string {
  return /^[0-9a-f]+$/.test(id) ? id : codeSpan(id);
}
