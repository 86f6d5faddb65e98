import { createHash } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { MiB } from "../../base/limits.ts";
import type { FileRecord } from "../format.ts";

/** The size and SHA-256 of a local file. Undefined if it is missing. */
export async function measureLocalFile(path: string, signal: AbortSignal): Promise<FileRecord | undefined> {
  if (!existsSync(path)) return undefined;
  const hash = createHash("sha256");
  const file = createReadStream(path, { highWaterMark: MiB, signal });
  for await (const chunk of file) hash.update(chunk as Buffer);
  return { bytes: file.bytesRead, sha256: hash.digest("hex") };
}
