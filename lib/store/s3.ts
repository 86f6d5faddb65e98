/** The store that keeps each key as an object in a bucket, on AWS or another S3 service. */
import { createHash } from "node:crypto";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  type GetObjectCommandOutput,
  type HeadObjectCommandOutput,
  type ListObjectsV2CommandOutput,
  type S3Client,
  type StorageClass,
} from "@aws-sdk/client-s3";
import { interruptionOf, PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { checkKey, checkPrefix, isKey } from "./keys.ts";
import { createS3Client } from "./s3-client.ts";
import { conditionalWritesOf, type ConditionalWrites, type ProbeFolder } from "./s3-conditions.ts";
import { isTemporary, nameOf, s3Error, statusOf, wasRetried } from "./s3-errors.ts";
import { checkedBody, Uploader, type S3Address } from "./s3-upload.ts";
import type { ByteRange, Store, StoredObject, StoreOptions, UploadOptions, Versioned } from "./store.ts";
import { withUploadGate } from "./upload-gate.ts";

/**
 * How often to try after a failure that the SDK does not retry: a truncated body, or a conflict between writers.
 */
const maxTries = 5;

/** The storage classes allowed for packs. Later runs read old packs, so a class must need no restore first. */
const readableClasses = [
  "STANDARD",
  "INTELLIGENT_TIERING",
  "STANDARD_IA",
  "ONEZONE_IA",
  "GLACIER_IR",
] as const;

/**
 * The keys of log entries, packs and LFS objects, which are written only to a service that honours If-None-Match.
 * The status file is not among them, so that it can record that a service was refused.
 */
const archiveDataKey = /^(log\/\d{10}\.json$|objects\/pack\/|lfs\/objects\/)/;

/** What all the stores in one bucket share. */
interface Bucket {
  name: string;
  endpoint?: string;
  client: S3Client;
  uploader: Uploader;
  /** The storage class for packs and LFS objects. */
  bulkClass?: StorageClass;
  /** Undefined on AWS, which is known to honour conditional writes. */
  conditions?: ConditionalWrites;
}

/**
 * A store in an S3 bucket. Reading, writing or looking up a key takes one request, apart from the first probes of
 * conditional writes on a service other than AWS.
 */
export class S3Store implements Store {
  readonly location: string;
  readonly endpoint?: string;

  private constructor(
    private readonly bucket: Bucket,
    private readonly prefix: string,
  ) {
    this.location = `s3://${bucket.name}/${prefix}`.slice(0, -1);
    this.endpoint = bucket.endpoint;
  }

  static async open(name: string, options: StoreOptions): Promise<Store> {
    const bulkClass = parseStorageClass(options.storageClass ?? process.env.PACKVAULT_STORAGE_CLASS ?? "");
    const { client, endpoint } = await createS3Client(options);
    const conditions = endpoint ? conditionalWritesOf(endpoint, name) : undefined;
    return new S3Store({ name, endpoint, client, uploader: new Uploader(client), bulkClass, conditions }, "");
  }

  at(prefix: string): Store {
    return new S3Store(this.bucket, this.prefix + checkPrefix(prefix));
  }

  async read(key: string, range?: ByteRange): Promise<Buffer | undefined> {
    if (range?.length === 0) return (await this.stat(key)) && Buffer.alloc(0);
    return (await this.readVersioned(key, range))?.data;
  }

  readVersioned(key: string, range?: ByteRange): Promise<Versioned | undefined> {
    return this.attempt("read", key, async (address) => {
      const Range = range && `bytes=${range.offset}-${range.offset + range.length - 1}`;
      for (let tries = 1; ; tries++) {
        const reply = await this.get({ ...address, Range }).catch(pastTheEnd);
        if (reply === "past-the-end") return { data: Buffer.alloc(0), version: "" };
        if (!reply) return undefined;
        try {
          const whole = await bytesOf(reply);
          // A server, or a proxy in front of it, may ignore the range and send the whole object.
          const data =
            range && !reply.ContentRange ? whole.subarray(range.offset).subarray(0, range.length) : whole;
          return { data, version: reply.ETag ?? "" };
        } catch (error) {
          await pauseOrThrow(error, tries);
        }
      }
    });
  }

  stream(key: string, signal?: AbortSignal): Promise<AsyncIterable<Uint8Array> | undefined> {
    return this.attempt("read", key, async (address) => {
      const reply = await this.get(address, signal);
      return reply && this.streamWithResume(address, reply, signal);
    });
  }

  stat(key: string): Promise<(StoredObject & { version: string }) | undefined> {
    return this.attempt("read", key, async (address) => {
      const found = await this.metadataOf(address);
      if (!found) return undefined;
      const bytes = Number(found.ContentRange?.split("/")[1] ?? found.ContentLength);
      return { key, bytes, modified: found.LastModified!, version: found.ETag ?? "" };
    });
  }

  async *list(prefix: string): AsyncGenerator<StoredObject> {
    for await (const page of this.pages(prefix)) {
      for (const { Key, Size, LastModified } of page.Contents ?? []) {
        const key = Key!.slice(this.prefix.length);
        // Skip the empty objects that web consoles create to stand for folders.
        if (isKey(key)) yield { key, bytes: Size!, modified: LastModified! };
      }
    }
  }

  async folders(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for await (const page of this.pages(prefix, "/")) {
      for (const { Prefix } of page.CommonPrefixes ?? []) names.push(Prefix!.split("/").at(-2)!);
    }
    return names.filter(isKey);
  }

  write(key: string, data: Uint8Array): Promise<void> {
    return this.attemptWrite(key, async (address) => void (await this.put(address, data)));
  }

  create(key: string, data: Uint8Array): Promise<boolean> {
    return this.attemptWrite(
      key,
      async (address) => (await this.put({ ...address, IfNoneMatch: "*" }, data)) === "written",
    );
  }

  async replace(key: string, data: Uint8Array, version: string): Promise<boolean> {
    const { conditions } = this.bucket;
    const tried = conditions?.ifMatch(version) ?? version;
    if (await this.replaceIf(key, data, tried)) return true;
    if (!conditions || (await this.stat(key))?.version !== version) return false;
    // The version is still current, so the service may have refused the ETag only because of its quotes.
    await conditions.learnETagForm(this.probeFolder());
    const learnt = conditions.ifMatch(version);
    return learnt !== tried && this.replaceIf(key, data, learnt);
  }

  upload(key: string, path: string, options: UploadOptions = {}): Promise<void> {
    const { uploader, bulkClass } = this.bucket;
    return withUploadGate(options, (gate) =>
      this.attemptWrite(key, (address) =>
        uploader.upload(address, path, gate, options.bulk ? bulkClass : undefined),
      ),
    );
  }

  delete(key: string): Promise<"deleted" | "locked"> {
    return this.attempt("delete", key, async (address) => {
      // Check for a lock first: S3 would accept the request, and hide the locked object behind a delete marker.
      const found = await this.metadataOf(address);
      if (hasLock(found)) return "locked";
      if (found) await this.bucket.client.send(new DeleteObjectCommand(address));
      return "deleted";
    });
  }

  isLocked(key: string): Promise<boolean> {
    return this.attempt("read", key, async (address) => hasLock(await this.metadataOf(address)));
  }

  /** An ETag is the MD5 of the content, unless the object is encrypted with KMS or was uploaded in parts. */
  likelyVersion(content: Iterable<Uint8Array>): string {
    const hash = createHash("md5");
    for (const piece of content) hash.update(piece);
    return `"${hash.digest("hex")}"`;
  }

  async prepareToWrite(): Promise<void> {
    await this.bucket.conditions?.requireCreateOnly(this.probeFolder()).catch(() => undefined);
  }

  /** Sends a GET. Returns undefined if the key is missing. */
  private async get(
    input: GetObjectCommand["input"],
    abortSignal?: AbortSignal,
  ): Promise<GetObjectCommandOutput | undefined> {
    try {
      return await this.bucket.client.send(new GetObjectCommand(input), { abortSignal });
    } catch (error) {
      if (nameOf(error) === "NoSuchKey") return undefined;
      throw error;
    }
  }

  /**
   * Returns an object's metadata, or undefined if the key is missing. It sends a GET for one byte, because a reply
   * to HEAD has no body to tell a missing key from a missing bucket.
   */
  private async metadataOf(address: S3Address): Promise<HeadObjectCommandOutput | undefined> {
    try {
      const reply = await this.get({ ...address, Range: "bytes=0-0" });
      if (reply) bodyOf(reply)[reply.ContentRange ? "resume" : "destroy"]();
      return reply;
    } catch (error) {
      // An object that is empty or in cold storage has no byte to read, so fall back on HEAD.
      if (statusOf(error) !== 416 && nameOf(error) !== "InvalidObjectState") throw error;
      return this.bucket.client
        .send(new HeadObjectCommand(address))
        .catch((second: unknown) => (statusOf(second) === 404 ? undefined : Promise.reject(second)));
    }
  }

  private replaceIf(key: string, data: Uint8Array, IfMatch: string): Promise<boolean> {
    return this.attemptWrite(key, async (address) => {
      const outcome = await this.put({ ...address, IfMatch }, data);
      // A retry is also refused if its own first attempt succeeded, so compare the content.
      if (outcome === "refused-on-retry") return (await this.read(key))?.equals(data) === true;
      return outcome === "written";
    });
  }

  private probeFolder(): ProbeFolder {
    const put: ProbeFolder["put"] = (key, data, condition) =>
      this.attempt(
        "write",
        key,
        async (address) => (await this.put({ ...address, ...condition }, data)) === "written",
      );
    return { store: this, put };
  }

  /**
   * Sends a PUT, and retries a conflict with another writer. Only a conditional write can be refused.
   * "refused-on-retry" means that an earlier attempt of the same write may have succeeded.
   */
  private async put(
    input: PutObjectCommand["input"] & S3Address,
    data: Uint8Array,
  ): Promise<"written" | "refused" | "refused-on-retry"> {
    const isConditional = (input.IfMatch ?? input.IfNoneMatch) !== undefined;
    const ContentType = input.Key.endsWith(".json") ? "application/json" : undefined;
    for (let tries = 1; ; tries++) {
      try {
        await this.bucket.client.send(new PutObjectCommand({ ...input, ContentType, ...checkedBody(data) }));
        return "written";
      } catch (error) {
        const isRefusal = statusOf(error) === 412 || (input.IfMatch && nameOf(error) === "NoSuchKey");
        if (isConditional && isRefusal)
          return tries > 1 || wasRetried(error) ? "refused-on-retry" : "refused";
        if (statusOf(error) !== 409) throw error;
        await pauseOrThrow(error, tries);
      }
    }
  }

  /** Yields an object's body. After a dropped connection it asks for the rest, and throws if the object changed. */
  private async *streamWithResume(
    address: S3Address,
    first: GetObjectCommandOutput,
    signal?: AbortSignal,
  ): AsyncGenerator<Uint8Array> {
    let reply: GetObjectCommandOutput | undefined = first;
    let offset = 0;
    try {
      for (let tries = 1; ; tries++) {
        try {
          for await (const chunk of bodyOf(reply)) {
            signal?.throwIfAborted();
            offset += chunk.length;
            tries = 1;
            yield chunk;
          }
          return;
        } catch (error) {
          signal?.throwIfAborted();
          if (offset === first.ContentLength) return;
          await pauseOrThrow(error, tries);
        }
        reply = await this.get({ ...address, Range: `bytes=${offset}-` }, signal);
        if (!reply || reply.ETag !== first.ETag || !reply.ContentRange) {
          if (reply) bodyOf(reply).destroy();
          const problem = `${printable(urlOf(address))} changed while it was being read`;
          throw new PackvaultError("store", problem, { retryable: true });
        }
      }
    } catch (error) {
      throw signal?.aborted ? interruptionOf(signal) : s3Error("read", urlOf(address), error);
    }
  }

  private async *pages(prefix: string, Delimiter?: string): AsyncGenerator<ListObjectsV2CommandOutput> {
    const input = { Bucket: this.bucket.name, Prefix: this.prefix + checkPrefix(prefix), Delimiter };
    let ContinuationToken: string | undefined;
    try {
      do {
        const page = await this.bucket.client.send(new ListObjectsV2Command({ ...input, ContinuationToken }));
        yield page;
        ContinuationToken = page.NextContinuationToken;
      } while (ContinuationToken);
    } catch (error) {
      throw s3Error("list", `${this.location}/${prefix}`, error);
    }
  }

  /** Like `attempt`, but before a write of archive data it checks that the service honours If-None-Match. */
  private async attemptWrite<T>(key: string, work: (address: S3Address) => Promise<T>): Promise<T> {
    if (archiveDataKey.test(key)) await this.bucket.conditions?.requireCreateOnly(this.probeFolder());
    return this.attempt("write", key, work);
  }

  /** Runs `work` on a key's address, and converts any failure to a PackvaultError. `verb` goes in its message. */
  private async attempt<T>(verb: string, key: string, work: (address: S3Address) => Promise<T>): Promise<T> {
    const address = { Bucket: this.bucket.name, Key: this.prefix + checkKey(key) };
    try {
      return await work(address);
    } catch (error) {
      throw s3Error(verb, urlOf(address), error);
    }
  }
}

const urlOf = ({ Bucket, Key }: S3Address): string => `s3://${Bucket}/${Key}`;
const bodyOf = (reply: GetObjectCommandOutput): Readable => reply.Body as Readable;

/** Reads a reply's body. If its length is known, each chunk is copied as it arrives, so that it is not held twice. */
async function bytesOf(reply: GetObjectCommandOutput): Promise<Buffer> {
  if (!reply.ContentLength) return Buffer.concat(await bodyOf(reply).toArray());
  const data = Buffer.allocUnsafe(reply.ContentLength);
  let length = 0;
  for await (const chunk of bodyOf(reply) as AsyncIterable<Buffer>) {
    data.set(chunk, length);
    length += chunk.length;
  }
  return data.subarray(0, length);
}

function hasLock(found: HeadObjectCommandOutput | undefined): boolean {
  const retainedUntilMs = found?.ObjectLockRetainUntilDate?.getTime() ?? 0;
  return found?.ObjectLockLegalHoldStatus === "ON" || retainedUntilMs > Date.now();
}

function pastTheEnd(error: unknown): "past-the-end" {
  if (statusOf(error) === 416) return "past-the-end";
  throw error;
}

/** Waits before another try. Throws `error` if it is permanent, or if the tries are used up. */
async function pauseOrThrow(error: unknown, tries: number): Promise<void> {
  if (tries >= maxTries || !isTemporary(error)) throw error;
  await sleep(Math.random() * 50 * 2 ** tries);
}

function parseStorageClass(text: string): StorageClass | undefined {
  const name = text.trim().toUpperCase().replaceAll("-", "_");
  const known = readableClasses.find((candidate) => candidate === name);
  if (known || name === "") return known;
  throw new PackvaultError("usage", `packs cannot go to the storage class "${printable(text)}"`, {
    remedy: `Later runs must read them at once: set PACKVAULT_STORAGE_CLASS to one of ${readableClasses.join(", ")}.`,
  });
}
