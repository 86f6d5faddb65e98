/** Prepares the packs for one fetch from an archive. It writes only to the local disk. */
import { MiB } from "../../base/limits.ts";
import type { Scratch } from "../open/scratch.ts";
import { serveByCopies } from "./by-copies.ts";
import { serveByRanges } from "./by-ranges.ts";
import type { Outgoing, ServeContext } from "./request.ts";
import { snapshotPackBytes } from "./whole-packs.ts";

/** Packs up to this size are copied in less time than ranged reads of a whole tree take. */
const quickCopyBytes = 64 * MiB;

/**
 * Returns checked packs, in `scratch`, with all that the request needs and the receiver lacks. If another run replaces
 * and sweeps a pack meanwhile, it starts again with the new packs, and the same snapshot.
 */
export function serveFetch(context: Omit<ServeContext, "dir">, scratch: Scratch): Promise<Outgoing> {
  const { archive, receiver, request } = context;
  const isQuickToCopy = request.cloning && snapshotPackBytes(archive.state) <= quickCopyBytes;
  const mayBeSmall = !receiver.isEmpty || (request.depth !== undefined && !isQuickToCopy);
  return archive.retrying(async () => {
    const attempt = { ...context, dir: await scratch.dir() };
    try {
      return (mayBeSmall ? await serveByRanges(attempt) : undefined) ?? (await serveByCopies(attempt));
    } catch (error) {
      await scratch.removeDir(attempt.dir);
      throw error;
    }
  });
}
