/** Turns what the forge refuses, or fails on, into gaps, so that it holds up nothing else. */
import { hasCode } from "../../base/errors.ts";
import type { Readable } from "../forges/metadata/reader.ts";
import { WrongRepository } from "./api.ts";
import type { MetadataContext } from "./context.ts";

/** Reads a list, and says whether the forge allowed that. A refusal is a gap, unless the feature is turned off. */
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

/** Like `unlessRefused`, and a failure that concerns only this list is a gap too. */
export async function unlessFailing(
  context: MetadataContext,
  readable: Readable,
  read: () => Promise<unknown>,
): Promise<boolean> {
  try {
    return await unlessRefused(context, readable, read);
  } catch (error) {
    context.gaps.add("list", readable.name, await reasonOfFailure(context, error));
    return false;
  }
}

/** Returns the reason for a gap if the forge fails on one request, and answers another. Throws otherwise. */
export async function reasonOfFailure({ api }: MetadataContext, error: unknown): Promise<string> {
  if (error instanceof WrongRepository || !hasCode(error, "network", "server", "protocol", "limit"))
    throw error;
  await api.repository(true);
  return error.message;
}

/** Returns the reason for a gap if the time limit has ended work that had most of the run. The next would get no further. */
export function reasonOfTimeout({ archive, signal }: MetadataContext, startedMs: number): string | undefined {
  if (!signal.aborted || Date.now() - startedMs <= archive.budget.allowedMs / 2) return undefined;
  return "it takes longer than the time limit permits. Run packvault sync without one.";
}

/** Whether a feature is on, and the token may read it. It asks for one page. */
export async function mayRead(context: MetadataContext, readable: Readable): Promise<boolean> {
  const { api } = context;
  const { path, isOn } = readable;
  const isAllowed = await unlessRefused(context, readable, () => api.pages(path, api.startOf(path)).next());
  return isAllowed && (isOn?.(await api.repository()) ?? true);
}
