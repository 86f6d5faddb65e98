import { type GitObject, parseTree } from "../git/object.ts";
import type { ObjectFormat, Oid } from "../git/object-id.ts";

/** The id of the file with this name in a commit's root tree. */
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
