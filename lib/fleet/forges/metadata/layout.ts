/** The paths of the files in a metadata archive. docs/metadata.md describes them, and a released path never changes. */
import { sha256 } from "../../../git/object-id.ts";
import type { ForgeName } from "../forge.ts";

/** The folders of numbered items. On GitHub and Gitea, pull requests share the numbers and the folder of issues. */
export const itemFolders = ["issues", "merge-requests"] as const;
export type ItemFolder = (typeof itemFolders)[number];

/** An issue, a pull request or a merge request. */
export interface ItemName {
  folder: ItemFolder;
  number: number;
}

/** The files that lie beside an item's own. `pull` and `approvals` have no id, since an item has at most one. */
export type PartKind = "comment" | "pull" | "review" | "review-comment" | "discussion" | "approvals";

/** The folders of the lists, whose members have no parts. */
export type ListFolder = "labels" | "milestones" | "releases" | "protections" | "rulesets";

export { aboutPath } from "../../../archive/metadata/about.ts";

/** The content of `forge.json`. */
export interface AboutForge {
  layout: 1;
  forge: ForgeName;
  repository: string;
  /** False until the first full pass has finished. */
  complete: boolean;
  /** What could not be read, such as "branch protections". What the archive has of it is older. */
  lacks: string[];
  /** The folders that only the repository's members could see, whatever its visibility. Absent if there are none. */
  membersOnly?: string[];
}

export const attributesPath = ".gitattributes";
export const attributes = "**/*.files/* filter=lfs diff=lfs merge=lfs -text\n";

/** Returns the folder that an item shares with 99 others, such as `issues/1xx`. That keeps each tree small. */
export function groupPath({ folder, number }: ItemName): string {
  return `${folder}/${Math.floor(number / 100)}xx`;
}

/** Returns a path such as `issues/1xx/142.json`. */
export function itemPath(item: ItemName): string {
  return `${groupPath(item)}/${item.number}.json`;
}

/** Returns a path such as `issues/1xx/142.comment-981.json`. */
export function partPath(item: ItemName, kind: PartKind, id?: unknown): string {
  const suffix = kind === "pull" || kind === "approvals" ? "" : `-${safeName(String(id))}`;
  return `${groupPath(item)}/${item.number}.${kind}${suffix}.json`;
}

/** Reads the name of a JSON file in a group's folder. `kind` is absent for an item's own file. */
export function parseItemFile(name: string): { number: number; kind?: PartKind } | undefined {
  const [, number, kind] =
    /^(\d+)(?:\.(review-comment|comment|pull|review|discussion|approvals)(?:-.+)?)?\.json$/.exec(name) ?? [];
  return number ? { number: Number(number), kind: kind as PartKind | undefined } : undefined;
}

/** Returns the item that a path belongs to, if any. */
export function itemOfPath(path: string): ItemName | undefined {
  const [, name, number] = /^([^/]+)\/\d+xx\/(\d+)\./.exec(path) ?? [];
  const folder = itemFolders.find((each) => each === name);
  return folder && { folder, number: Number(number) };
}

/** Returns a path such as `labels/7.json`. */
export function memberPath(folder: ListFolder, id: unknown): string {
  return `${folder}/${safeName(String(id))}.json`;
}

/** Returns the folder with the attachments, or the release's files, of the JSON file at `path`. */
export function filesPath(path: string): string {
  return path.replace(/\.json$/, ".files");
}

/** Returns a path such as `releases/3.files/12-app.zip`. */
export function filePath(path: string, { key, name }: { key: string; name: string }): string {
  return `${filesPath(path)}/${safeName(key)}-${plain(name).slice(-80).replace(/\.$/, "_")}`;
}

/** Returns the JSON file that the file at `path` belongs to. */
export function ownerOfFile(path: string): string {
  return path.replace(/\.files\/[^/]*$/, ".json");
}

/**
 * Returns a name that every file system takes. Text that needed a change gets a hash, so that it stays distinct, also
 * where letter case does not count.
 */
function safeName(text: string): string {
  const isSafe =
    /^[a-z0-9][a-z0-9_.-]{0,79}$/.test(text) && !/^(con|prn|aux|nul|com\d|lpt\d)\b|\.files$/.test(text);
  return isSafe ? text : `_${plain(text).slice(0, 60)}~${sha256(text).slice(0, 10)}`;
}

function plain(text: string): string {
  return text.replace(/[^\w.+@-]/g, "_");
}
