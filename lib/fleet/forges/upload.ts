/** Makes the body of a request that uploads a file to a forge. */
import { randomUUID } from "node:crypto";
import { mkdtemp, rm, stat, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { HttpRequest } from "../../remote/http/client.ts";

/** A file to upload. */
export interface UploadSource {
  name: string;
  size: number;
  /** Yields its bytes. It throws, at the latest after the last of them, if they are not the right ones. */
  content(): AsyncIterable<Buffer>;
}

export interface UploadForm {
  /** Default: POST. */
  method?: "POST" | "PUT";
  /** The field of a multipart form that holds the file. Without one, the file is the whole body. */
  field?: string;
}

/** Yields a multipart form with one file (RFC 7578). */
async function* multipart(file: UploadSource, field: string, boundary: string): AsyncIterable<Buffer> {
  const name = file.name.replace(/["\\\p{Cc}]/gu, "_");
  yield Buffer.from(
    `--${boundary}\r\nContent-Disposition: form-data; name="${field}"; filename="${name}"\r\n` +
      "Content-Type: application/octet-stream\r\n\r\n",
  );
  yield* file.content();
  yield Buffer.from(`\r\n--${boundary}--\r\n`);
}

/** Calls `send` with the body and its type. The body goes to disk first, so that nothing is sent of a damaged file. */
export async function withUploadBody<T>(
  file: UploadSource,
  field: string | undefined,
  scratchDir: string | undefined,
  send: (request: Pick<HttpRequest, "body" | "headers">) => Promise<T>,
): Promise<T> {
  const dir = await mkdtemp(join(scratchDir ?? tmpdir(), "upload-"));
  try {
    const [path, boundary] = [join(dir, "body"), randomUUID()];
    await writeFile(path, field ? multipart(file, field, boundary) : file.content());
    const type = field ? `multipart/form-data; boundary=${boundary}` : "application/octet-stream";
    return await send({ body: { path, size: (await stat(path)).size }, headers: { "content-type": type } });
  } finally {
    await rm(dir, { recursive: true, force: true });
  }
}
