/**
 * The tag object that a tag points at while its history is pushed in steps. It says which value the tag is to get,
 * so that a run which resumes can tell the tag from one that somebody moved.
 */
import type { Oid } from "../../../git/object-id.ts";

/** Returns a tag object for `commit`, which is a step towards `goal`. */
export function unfinishedTag(commit: Oid, goal: Oid): Buffer {
  const tagger = "packvault <packvault@localhost> 0 +0000";
  return Buffer.from(
    `object ${commit}\ntype commit\ntag unfinished\ntagger ${tagger}\n\n${messageFor(goal)}`,
  );
}

export function isUnfinishedTag(tag: Buffer, goal: Oid): boolean {
  return tag.toString("latin1").endsWith(`\n\n${messageFor(goal)}`);
}

function messageFor(goal: Oid): string {
  return `Unfinished packvault restore of ${goal}\n`;
}
