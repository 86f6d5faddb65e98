/**
 * The `Remote` interface, through which the archive lists and fetches from a source, and the types that it uses.
 * open.ts chooses the implementation.
 */
import type { Report } from "../base/events.ts";
import type { Limits } from "../base/limits.ts";
import type { GitObject } from "../git/object.ts";
import type { ObjectFormat, Oid } from "../git/object-id.ts";
import type { Head, Refs } from "../git/refs.ts";
import type { Connections } from "./http/connections.ts";

export interface Credentials {
  username: string;
  password: string;
  /** Send the password alone, as a bearer token. Bitbucket Data Center accepts some tokens only in this form. */
  isBearer?: boolean;
}

/**
 * Returns the credentials for a URL, if there are any. It is called for every request and redirect, so it can renew
 * a token. `rejected` is true when the server has just answered 401.
 */
export type CredentialSource = (url: URL, rejected: boolean) => Promise<Credentials | undefined>;

/** Returns the user name that the repository's URL gives for a server, to choose among several accounts there. */
export type AccountAt = (url: URL) => string | undefined;

export interface RemoteOptions {
  credentials?: CredentialSource;
  /** The environment that sets proxies, certificates and tracing. Default: `process.env`. */
  env?: NodeJS.ProcessEnv;
  /** Permits local paths and SSH, which start a process. The Lambda functions never set it. */
  allowSpawn?: boolean;
  /** The program to run as upload-pack, for local paths and SSH. */
  uploadPack?: string;
  /** The highest protocol version to ask for. Default: 2. */
  protocolVersion?: 0 | 2;
  /** How long a transfer may be silent or too slow. Default: `GIT_HTTP_LOW_SPEED_TIME`, or 60 seconds. */
  stallTimeoutMs?: number;
  /** The delay before the first retry. It doubles for each later retry. */
  retryDelayMs?: number;
  /**
   * HTTP connections that several operations share, to save a handshake for each. Their owner closes them.
   * @internal
   */
  connections?: Connections;
  /** The directory for the dumb protocol's temporary files. */
  scratchDir?: string;
  limits?: Limits;
  report?: Report;
  signal?: AbortSignal;
}

/** What a source advertises: its refs, its HEAD and the features that it supports. */
export interface Listing {
  objectFormat: ObjectFormat;
  /** The refs with valid names under `refs/`. Others were skipped with a warning. */
  refs: Refs;
  /** Where HEAD points. If the server does not say, the branch is guessed as git does. */
  head?: Head;
  /** What HEAD resolves to, unless it is unborn or hidden. */
  headId?: Oid;
  /** Whether `fetch` supports `filter` and `deepen`, respectively. */
  canFilter: boolean;
  canDeepen: boolean;
  /** Set if the server answered as a web application does, which a plain git server does not. */
  mayBeForge?: true;
}

/** The depth that git takes to mean all of history. */
export const infiniteDepth = 2147483647;

/** How much history to fetch, as in git's --depth, --deepen, --shallow-since and --shallow-exclude. */
export interface Deepen {
  depth?: number;
  /** Count `depth` from the current shallow commits, not from the tips. */
  relative?: boolean;
  since?: Date;
  exclude?: readonly string[];
}

/** The objects that the client already has. The dumb protocol cannot negotiate, so it looks objects up here. */
export interface Holdings {
  has(id: Oid): Promise<boolean>;
  read(id: Oid): Promise<GitObject | undefined>;
}

/** A pack file that `DumbPacks.write` wrote. */
export interface AssembledPack {
  path: string;
  bytes: number;
  objectCount: number;
}

/**
 * The packs that the dumb protocol has downloaded. The caller implements this, since lib/remote may not import
 * lib/pack.
 */
export interface DumbPacks {
  /** Indexes and checks a downloaded pack, and makes its objects readable. */
  add(path: string): Promise<void>;
  has(id: Oid): boolean;
  read(id: Oid): GitObject | undefined;
  /** Writes the chosen objects as one pack. */
  write(keep: { includes(id: Oid): boolean }): Promise<AssembledPack>;
  close(): void;
}

export interface FetchRequest {
  wants: readonly Oid[];
  /** Ids that the client has, most useful first. The last are left out if the request would be too large. */
  haves: readonly Oid[];
  /** The client's shallow commits. */
  shallow: readonly Oid[];
  deepen?: Deepen;
  filter?: "tree:0" | "blob:none";
  thin?: boolean;
  includeTag?: boolean;
  holdings: Holdings;
  /** Returns an empty `DumbPacks` that works in `dir`. Only the dumb protocol calls it. */
  openDumbPacks(dir: string, format: ObjectFormat, signal?: AbortSignal): Promise<DumbPacks>;
  /** Stops this fetch alone; the remote stays usable. */
  signal?: AbortSignal;
}

export interface FetchResponse {
  /** Commits that the server says are shallow, and those that no longer are. */
  shallow: Oid[];
  unshallow: Oid[];
  /**
   * The pack's bytes. Iterating throws if the connection is lost or the server reports an error, and it is up to
   * the caller to retry. Leaving the loop early ends the transfer.
   */
  pack: AsyncIterable<Uint8Array>;
}

/** One source repository. Its methods retry temporary failures, up to the point where a pack starts to arrive. */
export interface Remote {
  /**
   * Lists the source's refs, with no caching. The server may ignore `prefixes`, so callers must filter again. To save
   * memory, the listing may share the objects of `known` that have the same value.
   */
  list(prefixes?: readonly string[], known?: Refs): Promise<Listing>;
  /**
   * Returns those of `haves` that the server has, without fetching a pack, or undefined if the server cannot be
   * asked. Call `list` first.
   */
  common(wants: readonly Oid[], haves: readonly Oid[]): Promise<Set<Oid> | undefined>;
  /** Requests a pack. Call `list` first. Throws `want-refused` if the server will not send a wanted id. */
  fetch(request: FetchRequest): Promise<FetchResponse>;
  close(): Promise<void>;
}
