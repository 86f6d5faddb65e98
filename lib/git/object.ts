/** Git's four types of object: hashes them, and parses commits, tags and trees. */
import { createHash } from "node:crypto";
import { PackvaultError } from "../base/errors.ts";
import { idBytes, isOid, type ObjectFormat, type Oid } from "./object-id.ts";

export type ObjectType = "commit" | "tree" | "blob" | "tag";

/** Type codes: the numbers that packs use for the types of object. */
export const typeCodes = { commit: 1, tree: 2, blob: 3, tag: 4 } as const;
/** The type for each type code. */
export const typeNames: readonly (ObjectType | undefined)[] = [undefined, "commit", "tree", "blob", "tag"];

export interface GitObject {
  type: ObjectType;
  data: Buffer;
}

/** A reference from one object to another, with the type that the other must have. */
export interface ObjectLink {
  id: Oid;
  type: ObjectType;
}

export interface Commit {
  tree: Oid;
  parents: Oid[];
  /** The committer's time in seconds; 0 when it cannot be read, as in git. */
  time: number;
}

export interface TreeEntry {
  mode: number;
  name: Buffer;
  id: Oid;
  /** Undefined for a submodule, whose commit lives in another repository. */
  type: "tree" | "blob" | undefined;
}

/** Computes an object's id. */
export function hashObject({ type, data }: GitObject, format: ObjectFormat): Oid {
  return createHash(format).update(`${type} ${data.length}\0`).update(data).digest("hex");
}

/** Reads a commit's tree, parents and time. Throws if the tree line or a parent line is malformed. */
export function parseCommit(data: Buffer, format: ObjectFormat): Commit {
  const lineBytes = idBytes(format) * 2 + 1;
  const tree = idAfter("tree ", data, 0, format);
  if (!tree) throw malformedObject("a commit has no tree line");
  const parents: Oid[] = [];
  let at = "tree ".length + lineBytes;
  while (data.toString("latin1", at, at + "parent ".length) === "parent ") {
    const parent = idAfter("parent ", data, at, format);
    if (!parent) throw malformedObject("a commit has a bad parent line");
    parents.push(parent);
    at += "parent ".length + lineBytes;
  }
  const committer = data.indexOf("\ncommitter ", at - 1);
  const line = committer < 0 ? "" : data.toString("latin1", committer + 1, data.indexOf("\n", committer + 1));
  return { tree, parents, time: Number.parseInt(line.slice(line.lastIndexOf(">") + 1)) || 0 };
}

/** Returns the object that an annotated tag points at. Throws if the tag names no object or no type. */
export function parseTag(data: Buffer, format: ObjectFormat): ObjectLink {
  const id = idAfter("object ", data, 0, format);
  const at = "object \n".length + idBytes(format) * 2;
  const type = /^type (commit|tree|blob|tag)\n/.exec(data.toString("latin1", at, at + 12))?.[1];
  if (!id || !type) throw malformedObject("a tag has no object or no type");
  return { id, type: type as ObjectType };
}

/** Yields a tree's entries in their stored order. Throws at a malformed tree entry. */
export function* parseTree(data: Buffer, format: ObjectFormat): Generator<TreeEntry> {
  for (let at = 0; at < data.length;) {
    const space = data.indexOf(0x20, at);
    const nul = data.indexOf(0, at);
    const end = nul + 1 + idBytes(format);
    const digits = data.toString("latin1", at, Math.max(at, space));
    if (nul < space || end > data.length || !/^[0-7]+$/.test(digits))
      throw malformedObject("a tree has a bad entry");
    const mode = Number.parseInt(digits, 8);
    const id = data.toString("hex", nul + 1, end);
    yield { mode, name: data.subarray(space + 1, nul), id, type: typeOfMode(mode) };
    at = end;
  }
}

/** Returns a tree of plain files and folders, with its entries in git's order. */
export function encodeTree(entries: readonly { name: string; id: Oid; type: "tree" | "blob" }[]): GitObject {
  // Git sorts a folder as if its name ended in a slash.
  const sorted = entries
    .map((entry) => ({ ...entry, key: Buffer.from(entry.type === "tree" ? `${entry.name}/` : entry.name) }))
    .sort((a, b) => a.key.compare(b.key));
  const parts = sorted.flatMap(({ name, id, type }) => [
    Buffer.from(`${type === "tree" ? "40000" : "100644"} ${name}\0`),
    Buffer.from(id, "hex"),
  ]);
  return { type: "tree", data: Buffer.concat(parts) };
}

/** Returns the type of object for a mode. As in git, all but a directory, file or symbolic link is a submodule. */
function typeOfMode(mode: number): "tree" | "blob" | undefined {
  const kind = mode & 0o170000;
  if (kind === 0o040000) return "tree";
  return kind === 0o100000 || kind === 0o120000 ? "blob" : undefined;
}

/** Reads the line `<prefix><hex id>` at `data[at]`. Returns undefined if the line has another form. */
function idAfter(prefix: string, data: Buffer, at: number, format: ObjectFormat): Oid | undefined {
  const line = data.toString("latin1", at, at + prefix.length + idBytes(format) * 2 + 1);
  const id = line.slice(prefix.length, -1).toLowerCase();
  return line.startsWith(prefix) && line.endsWith("\n") && isOid(id, format) ? id : undefined;
}

/** The error for an object whose content git could not use. */
export function malformedObject(problem: string): PackvaultError {
  return new PackvaultError("malformed-object", problem, { remedy: "Run git fsck on the source." });
}

/** Returns the id of the blob called `name` directly in `tree`, which is a commit's root tree. */
export function findRootFile(
  tree: GitObject | undefined,
  name: string,
  format: ObjectFormat,
): Oid | undefined {
  const wanted = Buffer.from(name);
  if (!tree?.data.includes(wanted)) return undefined;
  return [...parseTree(tree.data, format)].find((entry) => entry.type === "blob" && entry.name.equals(wanted))
    ?.id;
}
