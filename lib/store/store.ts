/**
 * The `Store` interface: all that packvault needs from the place where archives are kept.
 *
 * To add a kind of store:
 * 1. Implement `Store` in a file of this folder; `DirectoryStore` is the shorter example. `create` and `replace`
 *    must be atomic across processes, because they are all that keeps concurrent runs from losing snapshots. Check
 *    keys with `checkKey` and `checkPrefix`, and run uploads inside `withUploadGate`.
 * 2. Register the form of its location in `openStore`, in open.ts. Load a large SDK there with `import()`, as is
 *    done for S3, so that users of other stores do not wait for it.
 * 3. Make it pass `storeContract`, in test/store/support/contract.ts, as test/store/directory.test.ts does.
 * 4. Add its URL scheme to `locate` and `isBucket`, in lib/cli/setup.ts, so that commands accept an archive's
 *    own location as well as its repository's URL.
 */

/** A key in a store, with the size and time of its content. This is not a git object. */
export interface StoredObject {
  key: string;
  bytes: number;
  modified: Date;
}

export interface ByteRange {
  offset: number;
  length: number;
}

/** A key's content, and the version at which it was read. */
export interface Versioned {
  data: Buffer;
  /** An opaque value to pass to `replace`. */
  version: string;
}

export interface UploadOptions {
  /**
   * The key appears only once this promise resolves. If it rejects, the key never appears and the upload rejects
   * too. This lets a pack be uploaded while it is still being checked.
   */
  ready?: Promise<unknown>;
  /** Set for a pack or an LFS object, which may go to a cheaper storage class. */
  bulk?: boolean;
  signal?: AbortSignal;
}

/**
 * A bucket prefix or a directory, seen as keys with content. Keys are relative, with `/` between segments. Every
 * write is atomic, and is durable once it resolves. Reading a missing key returns `undefined`; any other failure
 * throws a PackvaultError.
 */
export interface Store {
  /** A directory or an S3 URL, without a trailing slash. */
  readonly location: string;
  /** For a bucket on a service other than AWS: that service's URL. Two services may have buckets of one name. */
  readonly endpoint?: string;

  /** Returns the store under `prefix`, which shares this store's connections. */
  at(prefix: string): Store;

  /** Reads an object, or a range of it. A range that runs past the end returns the bytes up to the end. */
  read(key: string, range?: ByteRange): Promise<Buffer | undefined>;
  /** Reads an object together with its version, for a later `replace`. */
  readVersioned(key: string): Promise<Versioned | undefined>;
  /** Streams an object of any size, resuming after a dropped connection. */
  stream(key: string, signal?: AbortSignal): Promise<AsyncIterable<Uint8Array> | undefined>;
  /** Returns an object's size, time and version, without its content. */
  stat(key: string): Promise<(StoredObject & { version: string }) | undefined>;

  /** Yields every object under `prefix`, in no particular order. The prefix is empty or ends in `/`. */
  list(prefix: string): AsyncIterable<StoredObject>;
  /** Returns the names of the folders directly under `prefix`, which is empty or ends in `/`. */
  folders(prefix: string): Promise<string[]>;

  /** Writes an object, replacing any that has this key. */
  write(key: string, data: Uint8Array): Promise<void>;
  /**
   * Writes only if the key is absent, and returns whether it wrote. A retried request may find the key that its own
   * first attempt wrote, so after `false` the caller must read the key and compare the content.
   */
  create(key: string, data: Uint8Array): Promise<boolean>;
  /** Writes only if the key is still at `version`, and returns whether it wrote. */
  replace(key: string, data: Uint8Array, version: string): Promise<boolean>;
  /** Stores a local file of any size. The file stays, and must not change afterwards: it may now be a hard link. */
  upload(key: string, path: string, options?: UploadOptions): Promise<void>;

  /** Deletes an object; a missing key counts as deleted. An object under Object Lock stays, and gives "locked". */
  delete(key: string): Promise<"deleted" | "locked">;

  /** Optional, for a store that has Object Lock: whether `delete` would leave the object in place. */
  isLocked?(key: string): Promise<boolean>;

  /**
   * Optional, for a store whose versions are hashes of content: returns the version that a key with this content is
   * likely to have. It saves a request before a `replace`, and a wrong answer only makes that return false.
   */
  likelyVersion?(content: Iterable<Uint8Array>): string;
  /** Optional: does now what the first write would have to wait for. It never throws, and leaves failures to that write. */
  prepareToWrite?(): Promise<void>;
}

/** Settings for a bucket. What is left out comes from the AWS SDK's own sources. */
export interface StoreOptions {
  /** The storage class for packs and LFS objects. Default: `PACKVAULT_STORAGE_CLASS`, or the bucket's. */
  storageClass?: string;
  /** Another S3 service's URL, or `aws` for AWS itself. Default: the SDK's setting, such as `AWS_ENDPOINT_URL`. */
  endpoint?: string;
  region?: string;
  /** An access key. The environment's session token is not added to it. */
  credentials?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string };
  /** A profile in the AWS configuration files. Its credentials, region and `endpoint_url` override the environment's. */
  profile?: string;
  /** How long a connection may stay silent before the request is tried again. Default: 30 seconds. */
  stallTimeoutMs?: number;
}
