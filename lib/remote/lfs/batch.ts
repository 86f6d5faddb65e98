/** The `LfsServer` for the batch API: downloads and uploads by its "basic" transfer, renewing links that expire. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { HttpReply } from "../http/exchange.ts";
import type { Repository } from "../repository.ts";
import { retrying } from "../retry.ts";
import type { BatchAnswer } from "./answer.ts";
import { LfsApi, mediaType } from "./api.ts";
import type { LfsOptions, LfsOperation } from "./endpoint.ts";
import {
  batchSize,
  type LfsFailures,
  type LfsServer,
  type LfsUpload,
  type StartDownload,
  parallelTransfers,
} from "./server.ts";

export class BatchLfs implements LfsServer {
  private readonly api: LfsApi;

  constructor(
    repository: Repository,
    private readonly options: LfsOptions,
  ) {
    this.api = new LfsApi(repository, options);
  }

  async locate(pointers: readonly LfsPointer[], signal?: AbortSignal): Promise<StartDownload[]> {
    const answers = await this.api.batch("download", pointers, signal);
    const get = async (answer: BatchAnswer): ReturnType<StartDownload> =>
      (await this.get(answer, signal)).body;
    return pointers.map((pointer, nth) =>
      this.withFreshLink("download", pointer, answers[nth]!, get, signal),
    );
  }

  lacking(pointers: readonly LfsPointer[]): Promise<LfsFailures> {
    return inBatches(pointers, (batch) =>
      this.forEach("download", batch, async (_, answer) => {
        // Ask for one byte too, since some servers sign a link without checking that the object exists.
        const headers = { "accept-encoding": "identity", range: "bytes=0-0" };
        await (await this.api.follow(answer, "download", { headers })).release();
      }),
    );
  }

  upload(objects: readonly LfsUpload[]): Promise<LfsFailures> {
    const total = objects.reduce((sum, { size }) => sum + size, 0);
    let done = 0;
    return inBatches(objects, async (batch) => {
      const unverified = new Set<LfsUpload>();
      const unsent = await this.forEach("upload", batch, async (object, answer) => {
        if (answer.error) throw answer.error;
        // No action means that the server has the object.
        if (answer.offers("upload")) {
          await this.put(object, answer);
          if (!answer.offers("verify")) unverified.add(object);
        }
        done += object.size;
        this.options.report?.({ kind: "progress", phase: "uploading", unit: "bytes", done, total });
      });
      // Confirm the upload by asking for each object as a reader would, since a server may accept an object and
      // lose it. See "Success is observed" in docs/architecture.md.
      const sent = batch.filter(({ oid }) => !unsent.has(oid));
      const lost = await this.forEach("download", sent, (object, answer) =>
        this.assertStored(object, answer, unverified.has(object)),
      );
      return new Map([...unsent, ...lost]);
    });
  }

  close(): void {
    this.api.close();
  }

  /**
   * Makes one batch request, and runs `work` on each object with its answer, several at a time and with retries.
   * Throws only if the batch request fails.
   */
  private async forEach<T extends LfsPointer>(
    operation: LfsOperation,
    objects: readonly T[],
    work: (object: T, answer: BatchAnswer) => Promise<void>,
  ): Promise<LfsFailures> {
    const failures: LfsFailures = new Map();
    if (objects.length === 0) return failures;
    const answers = await this.api.batch(operation, objects);
    await mapParallel(objects, parallelTransfers, async (object, nth) => {
      const attempt = this.withFreshLink(operation, object, answers[nth]!, (answer) => work(object, answer));
      await retrying(attempt, this.options).catch((error: unknown) =>
        failures.set(object.oid, serverFailure(error)),
      );
    });
    return failures;
  }

  private get(answer: BatchAnswer, signal?: AbortSignal): Promise<HttpReply> {
    return this.api.follow(answer, "download", { signal, headers: { "accept-encoding": "identity" } });
  }

  /** Uploads one object, and calls the `verify` link if the server gave one. */
  private async put({ oid, size, path }: LfsUpload, answer: BatchAnswer): Promise<void> {
    const content = { method: "PUT", headers: { "content-type": "application/octet-stream" } };
    await (await this.api.follow(answer, "upload", { ...content, body: { path, size } })).release();
    if (!answer.offers("verify")) return;
    const headers = { accept: mediaType, "content-type": mediaType };
    await (
      await this.api.follow(answer, "verify", { headers, body: JSON.stringify({ oid, size }) })
    ).release();
  }

  /**
   * Throws unless the server offers the object for download. With `opensLink`, also requests the object and checks
   * its size, since some servers sign a link without checking that the object exists.
   */
  private async assertStored({ size }: LfsPointer, answer: BatchAnswer, opensLink: boolean): Promise<void> {
    const notStored = (evidence: string): PackvaultError =>
      new PackvaultError("server", `the server accepted it, but does not hold it (${evidence})`, {
        remedy: "Check the LFS server's storage and its log.",
      });
    try {
      if (answer.error) throw answer.error;
      if (!answer.offers("download")) throw notStored("it gives no link to it");
      const bytes = opensLink ? await lengthOf(await this.get(answer), size) : size;
      if (bytes !== size) throw notStored(`its copy has ${bytes > size ? "more" : bytes}, not ${size} bytes`);
    } catch (error) {
      throw hasCode(error, "not-found") ? notStored(error.problem) : error;
    }
  }

  /**
   * Returns a function that makes one attempt at a transfer, and can be called again to retry. It asks the server
   * for a new answer if the link has expired or is refused, or if it is retrying an answer that was an error. A new
   * link is used whatever its expiry says, since our clock may be fast.
   */
  private withFreshLink<T>(
    operation: LfsOperation,
    pointer: LfsPointer,
    answer: BatchAnswer,
    use: (answer: BatchAnswer) => Promise<T>,
    signal?: AbortSignal,
  ): () => Promise<T> {
    let attempts = 0;
    return async () => {
      const isStale = (attempts++ > 0 && answer.error) || answer.hasExpired(operation);
      try {
        if (!isStale) return await use(answer);
      } catch (error) {
        if (!isRefusedLink(error)) throw error;
      }
      answer = (await this.api.batch(operation, [pointer], signal))[0]!;
      return use(answer);
    };
  }
}

/**
 * Runs `work` on each batch of objects. If a batch fails as a whole, so do its objects. The later batches are then
 * not tried, unless the server refused this one for what it holds (HTTP 413 or 422).
 */
async function inBatches<T extends LfsPointer>(
  objects: readonly T[],
  work: (batch: readonly T[]) => Promise<LfsFailures>,
): Promise<LfsFailures> {
  const failures: LfsFailures = new Map();
  for (let at = 0; at < objects.length; at += batchSize) {
    const batch = objects.slice(at, at + batchSize);
    try {
      for (const [oid, error] of await work(batch)) failures.set(oid, error);
    } catch (thrown) {
      const error = serverFailure(thrown);
      const isOfBatch = error.httpStatus === 413 || error.httpStatus === 422;
      for (const { oid } of isOfBatch ? batch : objects.slice(at)) failures.set(oid, error);
      if (!isOfBatch) break;
    }
  }
  return failures;
}

/** Returns an error that is the server's doing, and throws any other. */
function serverFailure(error: unknown): PackvaultError {
  if (!(error instanceof PackvaultError) || error.code === "aborted") throw error;
  return error;
}

/** Whether an error may mean that a link has expired. Object stores use different statuses for that. */
function isRefusedLink(error: unknown): boolean {
  return (
    error instanceof PackvaultError &&
    !error.retryable &&
    [400, 401, 403, 404, 410].includes(error.httpStatus!)
  );
}

/** Returns a reply's Content-Length, or else counts its body, stopping once past `maxBytes`. */
async function lengthOf(reply: HttpReply, maxBytes: number): Promise<number> {
  const { "content-length": stated, "content-encoding": encoding } = reply.headers;
  if (stated !== undefined && !encoding) return reply.release().then(() => Number(stated));
  let bytes = 0;
  for await (const chunk of reply.body) if ((bytes += chunk.length) > maxBytes) break;
  return bytes;
}
