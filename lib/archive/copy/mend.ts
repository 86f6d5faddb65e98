/** Sends files again that the copy has lost, where the original still has the very same ones. */
import { packPrefix } from "../log/keys.ts";
import { assertPacksPresent, faultyPackFiles } from "../packs/live-packs.ts";
import { type CopyContext, onCopy } from "./context.ts";
import { storedInBoth } from "./lfs.ts";
import { filesOf } from "./packs.ts";

/**
 * Replaces the files of live packs that are missing or cut, and throws `damaged` if that leaves any. Where damage has
 * been seen (`isDamaged`), it looks at the LFS objects too and, if there is no deadline, at the content of each file.
 * Returns whether it replaced any.
 */
export async function mendCopy(context: CopyContext, isDamaged: boolean): Promise<boolean> {
  const { original, copy, sender } = context;
  if (copy.state.entry === 0) return false;
  const listed = new Map<string, { bytes: number }>();
  for await (const file of copy.store.list(packPrefix)) listed.set(file.key, file);
  const faulty = new Set(Array.from(faultyPackFiles(copy.state.packs, listed), ({ key }) => key));
  if (faulty.size === 0 && !isDamaged) return false;

  const names = new Map(original.state.packs.map(({ name, pack }) => [pack.sha256, name]));
  const shared = copy.state.packs.flatMap((pack) =>
    names.has(pack.pack.sha256) ? filesOf(pack, names.get(pack.pack.sha256)) : [],
  );
  let replaced = 0;
  for (const files of isDamaged
    ? [shared, storedInBoth(context)]
    : [shared.filter(({ key }) => faulty.has(key))]) {
    const lost = await sender.unsent(files);
    await sender.send(lost);
    await sender.assertArrived(lost);
    replaced += lost.length;
    for (const { key } of lost) copy.warn(`${key} was missing or damaged in the copy, and was sent again`);
  }
  await onCopy(copy, assertPacksPresent(copy));
  return replaced > 0;
}
