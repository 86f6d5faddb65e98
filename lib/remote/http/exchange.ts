/** Sends one HTTP request and reads its reply, with no redirect, authentication or retry. */
import { createReadStream } from "node:fs";
import type { ClientRequest, IncomingHttpHeaders, IncomingMessage } from "node:http";
import { pipeline, type Readable } from "node:stream";
import { createUnzip } from "node:zlib";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Watchdog } from "../watchdog.ts";
import { networkError } from "./errors.ts";

/** The body of a request. A file is given by its path, so that each attempt can read it again. */
export type RequestBody = string | Buffer | { path: string; size: number };

/** How long `release` waits for the rest of a reply before it closes the connection. */
const drainMs = 250;

/** A reply whose headers have arrived, and whose body is still to be read. */
export class HttpReply {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  /** The media type, in lower case and without parameters. */
  readonly type: string;
  /** The decompressed body. Read it to its end, or call `release` or `abandon`. */
  readonly body: AsyncGenerator<Buffer>;

  constructor(
    readonly url: URL,
    private readonly message: IncomingMessage,
    readonly watchdog: Watchdog,
  ) {
    this.status = message.statusCode ?? 0;
    this.headers = message.headers;
    this.type = (message.headers["content-type"] ?? "").split(";")[0]!.trim().toLowerCase();
    this.body = this.chunks();
  }

  /**
   * Reads the body, and stops once it has more than `maxBytes`. A longer result means that the limit was exceeded.
   */
  async read(maxBytes: number): Promise<Buffer> {
    const chunks: Buffer[] = [];
    let bytes = 0;
    for await (const chunk of this.body) {
      chunks.push(chunk);
      if ((bytes += chunk.length) > maxBytes) break;
    }
    return Buffer.concat(chunks);
  }

  /** Discards the short remainder of the body, so that the connection can be reused. */
  async release(): Promise<void> {
    const timer = setTimeout(() => this.abandon(), drainMs);
    // The caller has all that it needs, so a failure here only loses the connection.
    await this.read(65_536).catch(() => {});
    clearTimeout(timer);
  }

  /** Stops reading, and closes the connection if the body is unfinished. */
  abandon(): void {
    this.message.destroy();
  }

  private async *chunks(): AsyncGenerator<Buffer> {
    try {
      yield* this.watchdog.watch(this.decoded());
    } catch (error) {
      throw networkError(error, this.url.host);
    } finally {
      this.abandon();
    }
  }

  private decoded(): AsyncIterable<Buffer> {
    const encoding = this.headers["content-encoding"]?.toLowerCase() ?? "identity";
    if (encoding === "identity") return receivedBeforeFailure(this.message);
    if (/^((x-)?gzip|deflate)$/.test(encoding)) return receivedBeforeFailure(unzipped(this.message));
    const problem = `${this.url.host} used an encoding that was not asked for: ${printable(encoding, 40)}`;
    throw new PackvaultError("protocol", problem);
  }
}

/**
 * Yields a stream's chunks. If the stream fails, yields what it had buffered before throwing, since that may hold
 * the server's error message.
 */
async function* receivedBeforeFailure(stream: Readable): AsyncGenerator<Buffer> {
  try {
    yield* stream;
  } catch (error) {
    for (let chunk; (chunk = stream.read());) yield chunk;
    throw error;
  }
}

function unzipped(message: IncomingMessage): Readable {
  const unzip = createUnzip();
  async function* input(): AsyncGenerator<Buffer> {
    try {
      yield* receivedBeforeFailure(message);
    } catch (error) {
      // Flush first, or the error would arrive before the data that is still being inflated.
      await new Promise<void>((done) => unzip.flush(done));
      throw error;
    }
  }
  return pipeline(input(), unzip, () => {});
}

/** Sends `body` on a started request, and returns the reply as soon as its headers arrive. */
export async function exchange(
  url: URL,
  request: ClientRequest,
  body: RequestBody | undefined,
  watchdog: Watchdog,
): Promise<HttpReply> {
  const replied = new Promise<IncomingMessage>((resolve, reject) => {
    request.on("response", resolve).on("error", reject);
    request.on("close", () => reject(new Error("the connection was closed")));
  });
  if (typeof body === "object" && "path" in body) {
    // A request with both framing headers is invalid, and proxies refuse it (RFC 9112, section 6.2).
    if (!request.hasHeader("transfer-encoding")) request.setHeader("content-length", body.size);
    const file = createReadStream(body.path);
    pipeline(file, request, () => {});
    file.on("data", (chunk) => watchdog.countBytes(chunk.length));
    // A server may refuse a large body before it has all of it. The rest is then not sent.
    request.on("response", (message) => message.on("close", () => file.readableEnded || request.destroy()));
  } else {
    request.end(body);
  }
  try {
    const message = await watchdog.wait(replied);
    watchdog.restart();
    return new HttpReply(url, message, watchdog);
  } catch (error) {
    request.destroy();
    throw networkError(error, url.host);
  }
}
