/** Turns the forge's refusal of a whole list into a gap, unless the repository has that feature turned off. */
import type { Readable } from "../forges/metadata/reader.ts";
import type { MetadataContext } from "./context.ts";

/** Runs `read`, and says whether the forge allowed it. */
export async function unlessRefused(
  { api, cursor, gaps }: MetadataContext,
  { name, isOn }: Readable,
  read: () => Promise<unknown>,
): Promise<boolean> {
  try {
    await read();
  } catch (error) {
    if (!api.isRefusal(error)) throw error;
    // A refusal that is known needs no look at the repository, so that a quiet run stays cheap.
    if (cursor.refused.includes(name)) return false;
    const repository = await api.repository();
    if (isOn?.(repository) ?? true) gaps.add("list", name, `${error.problem}. ${api.rightsRemedy}`);
    else gaps.remove(name);
    cursor.refused.push(name);
    return false;
  }
  cursor.refused = cursor.refused.filter((each) => each !== name);
  gaps.remove(name);
  return true;
}

/** Whether a feature is on, and the token may read it. It asks for one page. */
export async function mayRead(context: MetadataContext, readable: Readable): Promise<boolean> {
  const { api } = context;
  const { path, isOn } = readable;
  const isAllowed = await unlessRefused(context, readable, () => api.pages(path, api.startOf(path)).next());
  return isAllowed && (isOn?.(await api.repository()) ?? true);
}
