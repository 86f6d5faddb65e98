/** The one field of `forge.json` that storage knows: `complete`, which says that a snapshot has all that the forge had. */
import { jsonOrUndefined } from "../../base/json.ts";
import type { TreeEditor } from "./tree-editor.ts";

export const aboutPath = "forge.json";

/** Whether the tree says that it is not complete. */
export async function isIncomplete(tree: TreeEditor): Promise<boolean> {
  const about = jsonOrUndefined(await tree.read(aboutPath));
  return (about as { complete?: unknown } | undefined)?.complete === false;
}

/** Makes the tree say so, and leaves the rest of the file as it is. */
export async function markIncomplete(tree: TreeEditor): Promise<void> {
  const about = (await tree.read(aboutPath))?.toString();
  if (about) await tree.write(aboutPath, Buffer.from(about.replace(/("complete":\s*)true/, "$1false")));
}
