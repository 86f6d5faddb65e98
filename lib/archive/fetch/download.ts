/** Downloads one pack to the scratch disk and indexes it, within the run's limits on space and time. */
import { statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/limits.ts";
import type { Oid } from "../../git/object-id.ts";
import { indexPack } from "../../pack/index/index-pack.ts";
import type { FetchRequest, FetchResponse } from "../../remote/remote.ts";
import { amended, shallowCommitsOf } from "../log/state.ts";
import type { Room } from "../open/budget.ts";
import { dumbPacksFor } from "../packs/dumb-packs.ts";
import { PackUpload } from "../packs/pack-upload.ts";
import type { FetchContext } from "./context.ts";
import { IncomingPack } from "./incoming-pack.ts";
import type { ResendCheck } from "./resent-commits.ts";
import { splitPointsInFile } from "./split-points.ts";

const maxTries = 3;
/** A run notes its download in `status.json` after this many bytes at the latest. Less is not worth two requests. */
const markAtBytes = { withLimits: 256 * KiB, without: 16 * MiB };
/** A pack of this size starts to upload while it is being indexed. A smaller one would gain nothing. */
const minEarlyUploadBytes = 4 * MiB;

/** What to ask the server for. */
export interface PackRequest extends Pick<
  FetchRequest,
  "wants" | "deepen" | "filter" | "thin" | "includeTag"
> {
  haves: readonly Oid[];
}

interface DownloadLimits {
  /** When to give up, so that there is still time to try a smaller pack. */
  untilMs?: number;
  /** Scratch space that another pack is taking. */
  reservedBytes?: number;
  /** Gives the download up if the pack holds archived commits. */
  resendCheck?: ResendCheck;
}

/** Thrown when a pack does not fit. Its message reaches the user only if the fetch cannot be split any further. */
export class Overflow extends PackvaultError {
  /** Split points found in the part that did arrive, if that part held all the commits. */
  splitPoints: Oid[] | undefined;

  constructor(readonly room: Pick<Room, "limit" | "remedy">) {
    super("no-progress", `the smallest step that this server allows is larger than ${room.limit}`, room);
  }
}

/** Thrown when a download passes its `untilMs`. The pack might still fit if it were given all the time that is left. */
export class TooSlow extends Overflow {
  constructor() {
    super({ limit: "the time limit permits", remedy: "Raise the time limit." });
  }
}

/** Downloads a pack, and checks that it and the archive together hold all that the wants reach. */
export async function downloadConnected(
  context: FetchContext,
  request: PackRequest,
  limits: DownloadLimits = {},
): Promise<IncomingPack> {
  const pack = await download(context, request, limits);
  try {
    await pack.assertConnected(request.wants);
    await limits.resendCheck?.of(pack.commits());
    return pack;
  } catch (error) {
    await pack.close();
    throw error;
  }
}

/** Downloads and indexes a pack, which the caller must close. Throws `Overflow` if it does not fit. */
export async function download(
  context: FetchContext,
  request: PackRequest,
  { untilMs = Infinity, reservedBytes, resendCheck }: DownloadLimits = {},
): Promise<IncomingPack> {
  const { archive, archived, options, listing } = context;
  const dir = await archive.scratch.dir();
  const path = join(dir, "received.pack");
  let upload: PackUpload | undefined;
  try {
    const room = await archive.budget.packRoom(reservedBytes);
    return await withResponse(context, request, async (response) => {
      await rm(path, { force: true });
      const chunks = resendCheck?.ofStart(response.pack) ?? response.pack;
      const indexed = await indexPack(withinLimits(chunks, room, untilMs), {
        ...archive.indexOptions(dir),
        shallow: amended(shallowCommitsOf(archive.state), response.shallow, response.unshallow),
        strict: options.strict,
        readObject: (id) => archived.read(id),
        // A large pack starts to upload once it has arrived, while it is indexed. Only `store` makes it visible.
        onSpooled: (spooled) => {
          if (!request.filter && statSync(spooled).size >= minEarlyUploadBytes)
            upload = new PackUpload(archive, spooled);
        },
        report: archive.report,
      });
      return new IncomingPack(context, indexed, response, dir, upload);
    });
  } catch (error) {
    try {
      // "too-large" means too large for the memory, or a request too large for the server. A step may fit both.
      const failure = hasCode(error, "too-large")
        ? new Overflow({ limit: `can be handled: ${error.message}`, remedy: "" })
        : error;
      // A server without filters cannot send the commits alone, so take split points from the part that did arrive.
      if (failure instanceof Overflow && !listing.canFilter && !options.isBrief)
        failure.splitPoints = await splitPointsInFile(context, path);
      throw failure;
    } finally {
      await upload?.cancel();
      await archive.scratch.removeDir(dir);
    }
  }
}

/** Sends a request, and returns what `read` makes of the response. Sends it again if the connection fails in mid-pack. */
export function withResponse<T>(
  context: FetchContext,
  request: PackRequest,
  read: (response: FetchResponse) => Promise<T>,
): Promise<T> {
  const send = (): Promise<T> => sendUntilRead(context, request, read);
  return hasLimits(context) ? context.stalls.watch(send) : send();
}

/** Whether the run has a limit on time or size, as in Lambda. Such a run is more likely to be killed. */
function hasLimits({ options }: FetchContext): boolean {
  return options.deadlineMs !== undefined || options.maxPackBytes !== undefined;
}

async function sendUntilRead<T>(
  context: FetchContext,
  request: PackRequest,
  read: (response: FetchResponse) => Promise<T>,
): Promise<T> {
  const { archive, remote, archived, options } = context;
  const { signal } = archive.budget;
  for (let tries = 1; ; tries++) {
    const stop = new AbortController();
    const response = await remote.fetch({
      ...request,
      shallow: shallowCommitsOf(archive.state),
      holdings: archived,
      openDumbPacks: dumbPacksFor(archive),
      signal: AbortSignal.any([signal, stop.signal]),
    });
    try {
      return await read({ ...response, pack: counted(context, response.pack) });
    } catch (error) {
      if (!hasCode(error, "network", "server", "protocol") || !error.retryable || tries === maxTries)
        throw error;
      archive.report({ kind: "notice", message: `Trying again: ${error.message}` });
      await sleep((options.retryDelayMs ?? 1000) * tries, undefined, { signal });
    } finally {
      stop.abort();
    }
  }
}

async function* counted(
  context: FetchContext,
  chunks: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const { counters, stalls } = context;
  const markAt = hasLimits(context) ? markAtBytes.withLimits : markAtBytes.without;
  for await (const chunk of chunks) {
    if (counters.addBytes(chunk.length) >= markAt) await stalls.markFetching();
    yield chunk;
  }
}

async function* withinLimits(
  chunks: AsyncIterable<Uint8Array>,
  room: Room,
  untilMs: number,
): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const chunk of chunks) {
    if ((bytes += chunk.length) > room.bytes) throw new Overflow(room);
    if (Date.now() > untilMs) throw new TooSlow();
    yield chunk;
  }
}
