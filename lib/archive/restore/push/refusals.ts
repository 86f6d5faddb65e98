/** Explains why a remote refused a ref, and gives the remedy. The patterns are the words of git and of the forges. */
import { printable } from "../../../base/text.ts";
import { isBranchOrTag, type RefName } from "../../../git/ref-name.ts";
import type { PushedRef } from "../push-types.ts";

/** Why a ref did not arrive. Both texts are safe to print. */
export interface RefRefusal {
  reason: string;
  remedy: string;
}

export const remedies = {
  force: "Add --force to move it back. Its present value is archived first.",
  again: "Run the command again, which resumes.",
  changed: "Someone else is pushing there. When they have stopped, run the command again.",
  size: "Raise the remote's limit on the size of a push (receive.maxInputSize, or a proxy's limit on requests), or restore to a directory and split that commit.",
  otherRef: "A restore to a directory holds it. To have it on the remote, push it from there as a branch.",
  write: "Use credentials that may write to the repository, and check that it is not archived or a mirror.",
  conflict: "Rename or delete the remote's ref that is in the way, and run the command again.",
  rule: "The remote's hooks or rules refuse it. Have its administrator lift the rule for the restore.",
};

/** The first pattern that matches gives the remedy, so the specific come before the general. */
const knownRefusals: [RegExp, remedy: string][] = [
  [
    /without .?workflows?.? (scope|permission)|create or update workflow/i,
    "Use a token with the workflow scope, or an app or fine-grained token that may write workflows.",
  ],
  [
    /GH008|LFS objects are missing|unknown Git LFS object/i,
    "The remote wants the LFS objects first. Restore without --no-lfs, and see the LFS gaps for any that did not arrive; those that the archive lacks must come from a clone, with git lfs push --all.",
  ],
  [
    /GH001|large files detected|file size limit|exceeds? the .*(blob|file) .*limit|blobs which exceed|larger than the allowed size/i,
    "A file is over the remote's limit. Raise the limit, or restore to a directory and run git lfs migrate import, which changes the commits' ids.",
  ],
  [
    /GH002|40[ -](hex|char)|SHA-1 or SHA-256 branch name/i,
    "The remote refuses a name that looks like an object id. Restore to a directory, and push it under another name.",
  ],
  [
    /GH009|push cannot contain secrets|push protection|secrets? (detected|found)/i,
    "The remote found a secret in the history. Allow it at the link that the remote gives, or turn off push protection for the restore.",
  ],
  [
    /GH007|private email/i,
    "Turn off the account's setting that blocks pushes which show its e-mail address.",
  ],
  [
    /shallow update not allowed/i,
    "The archive is shallow. Set receive.shallowUpdate on the remote, or archive the whole history and restore that.",
  ],
  [
    /currently checked out|work(ing )?(tree|directory) has/i,
    "Push to a bare repository, or check out another branch there.",
  ],
  [
    /GH003|non-fast-forward|force[ -]?push/i,
    "Allow force pushes to it for the restore (branch protection, or receive.denyNonFastForwards).",
  ],
  [
    /GH006|GH013|protected|rule violations?/i,
    "Lift the protection or ruleset for the restore, or use a token that may bypass it.",
  ],
  [/exists; cannot create|refname conflict|directory[ /-]file conflict/i, remedies.conflict],
  [/but expected|reference already exists|incorrect old value|stale info/i, remedies.changed],
  [
    /fsck error|fsck failed/i,
    "The history has an object that the remote's checks refuse. Have its administrator relax receive.fsck.* for the restore.",
  ],
  [
    /quota|(repository|storage) (size )?limit|size of this repository|no space left/i,
    "Give the repository more storage on the remote.",
  ],
  [/\b(archived|read-only)\b|HTTP 403/i, remedies.write],
  [/hidden ref|funny ref/i, remedies.otherRef],
];

const tooLarge =
  /exceeds maximum allowed size|(pack|push|request|body|entity|payload)( size)? (is |was )?too (large|big)|exceeds? .*(max(imum)? (push|pack|input)|push size)|TF402462/i;

/** The reasons that git gives for one ref alone, whatever else is in the push. */
const ofOneRef =
  /hidden ref|funny ref|shallow update|non-fast-forward|currently checked out|refusing to allow|^hook declined/i;

const maxReasonLength = 700;

/** Whether the remote's words say that a push was over its limit on size. */
export function saysTooLarge(words: readonly string[]): boolean {
  return words.some((line) => tooLarge.test(line.slice(0, 1000)));
}

/** Whether the remote's words say that a push had more commits than it takes at once. */
export function saysTooManyCommits(words: readonly string[]): boolean {
  return words.some((line) => /too many (new )?commits|more than [\d,]+ (new )?commits/i.test(line));
}

/** Whether a status is known to concern its ref alone, so that a smaller push would get the same. */
export function concernsOneRef(status: string): boolean {
  return ofOneRef.test(status);
}

/** Explains a ref's status and the remote's messages about it. Their secrets must be masked already. */
export function explainRefusal(ref: RefName, status: string, messages: readonly string[]): RefRefusal {
  // A ref's own name may hold any of the words, and so says nothing about the cause.
  const words = [status, ...messages].join("\n").slice(0, 20_000).replaceAll(ref, "");
  const known = knownRefusals.find(([pattern]) => pattern.test(words))?.[1];
  const said = [...new Set(messages)].filter(
    (line) => /\w/.test(line) && !/hook declined to update/.test(line),
  );
  const reason = printable([status, said.join(" ")].filter(Boolean).join(": "), maxReasonLength);
  // A link, such as the one that allows a secret, often comes last.
  const link = /https:\/\/\S*unblock\S*/.exec(words)?.[0];
  return {
    reason: link && !reason.includes(link) ? `${reason} ${printable(link, 300)}` : reason,
    remedy: known ?? (isBranchOrTag(ref) ? remedies.rule : remedies.otherRef),
  };
}

/** Returns `update` as one that the remote did not take. */
export function refused(update: PushedRef, { reason, remedy }: RefRefusal): PushedRef {
  return { ...update, status: isBranchOrTag(update.ref) ? "refused" : "left-out", reason, remedy };
}
