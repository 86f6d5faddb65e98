/** What a fetch from an archive asks for, what it needs to know of the receiving repository, and what it yields. */
import type { LfsPointer } from "../../git/lfs-pointer.ts";
import type { Oid } from "../../git/object-id.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { OpenSnapshot } from "../snapshots/open-snapshot.ts";

/** One fetch. Apart from `exact`, names and meanings are those of gitremote-helpers(7). */
export interface ServeRequest {
  wants: readonly Oid[];
  cloning: boolean;
  /** Adds the annotated tags that point at objects which are sent. */
  followTags: boolean;
  /** How many commits of history to send. `Infinity` deepens all of the receiver's shallow commits in full. */
  depth?: number;
  /** Counts `depth` from the receiver's shallow commits, and not from the wants. */
  deepenRelative: boolean;
  /** Sends no object that the wants do not reach, even where that makes a clone slow. */
  exact: boolean;
}

/** The repository that fetches. */
export interface FetchReceiver {
  /** Whether it holds no objects at all. */
  readonly isEmpty: boolean;
  readonly shallow: ReadonlySet<Oid>;
  /** Returns those of `ids` that it does not hold. */
  lacking(ids: readonly Oid[]): Promise<Oid[]>;
  /** Whether it holds all that `ids` reach. A fetch that was interrupted can leave an object without its links. */
  isConnected(ids: readonly Oid[]): Promise<boolean>;
}

export interface ServeContext {
  archive: OpenArchive;
  snapshot: OpenSnapshot;
  request: ServeRequest;
  receiver: FetchReceiver;
  /** An empty directory for the packs. */
  dir: string;
}

/** A checked pack on the local disk, with its idx beside it: `<path>.pack` and `<path>.idx`. */
export interface OutgoingPack {
  path: string;
  /** The hash that ends the pack, in hex. Git names a pack after it. */
  hash: string;
}

/** All that a fetch adds to the receiver. */
export interface Outgoing {
  /** If the receiver is empty, the first pack holds every want. */
  packs: OutgoingPack[];
  /** The LFS pointers among the objects. */
  pointers: LfsPointer[];
  /** The commits that become shallow in the receiver, and those that stop being so. */
  shallow: { added: Oid[]; removed: Oid[] };
}

/** Returns the annotated tags to add to a fetch that sends the objects for which `isSent` holds. */
export function followedTags({ snapshot, request }: ServeContext, isSent: (id: Oid) => boolean): Oid[] {
  if (!request.followTags) return [];
  const tags: Oid[] = [];
  for (const [name, { id, peeled }] of snapshot.view.refs) {
    if (peeled && name.startsWith("refs/tags/") && isSent(peeled)) tags.push(id);
  }
  return tags;
}
