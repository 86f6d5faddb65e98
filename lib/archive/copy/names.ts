/** Copies the two kinds of file that lead to an archive: its name file, and the file of its forge's id. */
import { isDeepStrictEqual } from "node:util";
import type { Store } from "../../store/store.ts";
import { ignoreDamage } from "../log/document.ts";
import type { Profile } from "../log/format.ts";
import { idFileKey } from "../log/location.ts";
import { readHolders, writeHolders } from "../log/names.ts";

/** Adds the holders of the name `key` to the copy's name file, and drops none. Returns whether that changed it. */
export async function copyNameFile(store: Store, to: Store, key: string): Promise<boolean> {
  const holders = await readHolders(store, key);
  if (holders.length === 0) return false;
  const copied = (await readHolders(to, key).catch(ignoreDamage)) ?? [];
  const added = holders.filter((holder) => !copied.some((other) => isDeepStrictEqual(holder, other)));
  if (added.length === 0) return false;
  // The lists differ at their start if the original's file was lost and written again.
  const merged = [...copied, ...added].sort((a, b) => (a.since ?? "").localeCompare(b.since ?? ""));
  await writeHolders(to, key, merged);
  return true;
}

/** Writes the file of a profile's id as the original has it, or else so that it leads to the archive at `key`. */
export async function copyIdFile(store: Store, to: Store, key: string, { url, id }: Profile): Promise<void> {
  if (id === undefined) return;
  const file = idFileKey(url, id);
  await to.write(file, (await store.read(file)) ?? Buffer.from(`${JSON.stringify({ archive: key })}\n`));
}
