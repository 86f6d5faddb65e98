/** Downloads an attachment or a release's file, checks it, and stores it as an LFS object. */
import { join } from "node:path";
import type { Room } from "../../archive/open/budget.ts";
import { writeDurably } from "../../archive/packs/local-packs.ts";
import { measure } from "../../archive/packs/stored-file.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { formatBytes } from "../../base/text.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import { shown, signInPage } from "../../remote/http/errors.ts";
import { retrying } from "../../remote/retry.ts";
import type { ForgeFile } from "../forges/metadata/reader.ts";
import type { MetadataGap } from "../messages/metadata.ts";
import { WrongRepository } from "./api.ts";
import type { MetadataContext } from "./context.ts";
import { reasonOfTimeout } from "./refusals.ts";

/** Stores a file at `path`, or records a gap. It throws for the store, the repository, the rate limit and the time limit. */
export async function fetchFile(context: MetadataContext, path: string, file: ForgeFile): Promise<void> {
  const { archive, api, writer, gaps, signal } = context;
  await context.saveIfDue();
  const startedMs = Date.now();
  try {
    await archive.scratch.withDir(async (dir) => {
      const [local, room] = [join(dir, "file"), await archive.budget.scratchRoom()];
      if ((file.size ?? 0) > room.bytes) throw tooLarge(room);
      const from = (url: string): Promise<LfsPointer> =>
        retrying(() => download(context, { ...file, url }, local, room), api.options);
      const pointer = await from(file.url).catch(async (error: unknown) => {
        const signed = hasCode(error, "auth", "not-found") && (await file.signedUrl?.(api));
        if (!signed) throw error;
        return from(signed);
      });
      await writer.writeLfsFile(path, local, pointer, signal);
    });
    gaps.remove(path);
  } catch (error) {
    const timeout = reasonOfTimeout(context, startedMs);
    if (timeout) gaps.add("file", path, timeout);
    if (signal.aborted || error instanceof WrongRepository || !isFaultOfFile(error)) throw error;
    gaps.add("file", path, error.message);
  }
}

async function download(
  { api }: MetadataContext,
  file: ForgeFile,
  local: string,
  room: Room,
): Promise<LfsPointer> {
  const reply = await api.download(file.url);
  async function* withinRoom(): AsyncGenerator<Uint8Array> {
    let bytes = 0;
    for await (const chunk of reply.body) {
      if ((bytes += chunk.length) > room.bytes) throw tooLarge(room);
      yield chunk;
    }
  }
  try {
    const isPage = reply.type === "text/html" && !reply.headers["content-disposition"];
    if (isPage && file.size === undefined) throw signInPage(reply.url);
    const { bytes, sha256 } = (await measure(withinRoom(), (chunks) => writeDurably(local, chunks)))!;
    if (bytes === (file.size ?? bytes) && sha256 === (file.sha256 ?? sha256))
      return { oid: sha256, size: bytes };
    if (isPage) throw signInPage(reply.url);
    const fault =
      bytes === file.size ? "other bytes than it lists" : `${formatBytes(bytes)}, and lists another size`;
    throw new PackvaultError("protocol", `${shown(new URL(file.url))} sent ${fault}`);
  } finally {
    reply.abandon();
  }
}

const tooLargeWords = "it is larger than";

function tooLarge(room: Room): PackvaultError {
  return new PackvaultError("too-large", `${tooLargeWords} ${room.limit}`, room);
}

/** Whether more scratch space might fill a gap. */
export function needsRoom({ reason }: MetadataGap): boolean {
  return reason.startsWith(tooLargeWords);
}

function isFaultOfFile(error: unknown): error is PackvaultError {
  return hasCode(error, "auth", "not-found", "network", "server", "protocol", "too-large", "missing-object");
}
