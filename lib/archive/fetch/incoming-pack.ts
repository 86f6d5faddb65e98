/** A downloaded pack that is not yet part of the archive: how it is read, checked for connectivity and stored. */
import { PackvaultError } from "../../base/errors.ts";
import { count } from "../../base/text.ts";
import { idBytes, type Oid } from "../../git/object-id.ts";
import { type GitObject, parseCommit, typeCodes } from "../../git/object.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import type { IndexedPack } from "../../pack/index/index-pack.ts";
import { LocalObjects } from "../../pack/read/local-objects.ts";
import type { FetchResponse } from "../../remote/remote.ts";
import { recordPointers } from "../lfs/records.ts";
import type { Change } from "../log/format.ts";
import { shallowCommitsOf } from "../log/state.ts";
import { announceFirstPack } from "../open/status.ts";
import { PackUpload } from "../packs/pack-upload.ts";
import type { FetchContext } from "./context.ts";

/** An indexed pack on the scratch disk. Lookups that miss it go on to the archive that it extends. */
export class IncomingPack {
  private readonly index: PackIndex;
  private local: LocalObjects | undefined;
  /** The archive's shallow commits whose parents the server says it has sent. */
  readonly unshallow: Oid[];

  constructor(
    private readonly context: FetchContext,
    readonly indexed: IndexedPack,
    private readonly response: Pick<FetchResponse, "shallow" | "unshallow">,
    private readonly dir: string,
    private upload: PackUpload | undefined,
  ) {
    this.index = new PackIndex(indexed.idx, indexed.types, context.archive.format);
    const shallowBefore = new Set(shallowCommitsOf(context.archive.state));
    this.unshallow = response.unshallow.filter((id) => shallowBefore.has(id));
  }

  /** Whether the pack itself holds the object. */
  holds(id: Oid): boolean {
    return this.index.positionOf(id) >= 0;
  }

  /** Returns the ids of the commits that the server sent, without the bases that were appended to a thin pack. */
  commits(): Oid[] {
    const { index } = this;
    const end = this.indexed.receivedBytes - idBytes(this.context.archive.format);
    const ids: Oid[] = [];
    index.types.forEach((code, position) => {
      if (code === typeCodes.commit && index.offsetAt(position) < end) ids.push(index.idAt(position));
    });
    return ids;
  }

  /** Returns the ids that are neither in the pack nor in the archive. */
  lacking(ids: readonly Oid[]): Promise<Oid[]> {
    return this.context.archived.lacking(ids.filter((id) => !this.holds(id)));
  }

  /** Reads an object from the pack, or else from the archive. */
  async read(id: Oid): Promise<GitObject | undefined> {
    if (!this.holds(id)) return this.context.archived.read(id);
    const { format, limits } = this.context.archive;
    this.local ??= new LocalObjects([{ path: this.indexed.path, index: this.index }], format, limits);
    return this.local.read(id);
  }

  /** Returns the blobs that a filter left out of the pack, and that the archive does not have yet. */
  async omittedBlobs(): Promise<Oid[]> {
    const broken = await this.context.archived.brokenLinks(this.indexed.outside);
    return broken.filter(({ type, found }) => type === "blob" && !found).map(({ id }) => id);
  }

  /**
   * Throws `missing-object` unless each want, and each object that the pack links to, is in the pack or the archive.
   * No walk of the history is needed, since every link of an archived object already resolves.
   */
  async assertConnected(wants: readonly Oid[]): Promise<void> {
    const [link] = await this.context.archived.brokenLinks(this.indexed.outside);
    if (link) {
      const what = link.found ? `a ${link.found}` : "neither in it nor in the archive";
      throw incomplete(`the pack refers to ${link.type} ${link.id}, which is ${what}`);
    }
    const absent = await this.lacking(wants);
    if (absent.length > 0) {
      throw incomplete(
        `the server did not send ${absent[0]}, which was wanted (${count(absent.length, "tip")} in all)`,
      );
    }
    const [stillShallow] = await this.withoutParents(this.unshallow);
    if (stillShallow)
      throw incomplete(`the server said that it sent the parents of ${stillShallow}, and did not`);
  }

  /** Returns the commits that the server calls shallow, of those that are in the pack or the archive. */
  async shallow(): Promise<Oid[]> {
    const unknown = new Set(await this.lacking(this.response.shallow));
    return this.response.shallow.filter((id) => !unknown.has(id));
  }

  /** Returns the commits that have a parent which is neither in the pack nor in the archive. */
  async withoutParents(commits: readonly Oid[]): Promise<Oid[]> {
    const parents = new Map<Oid, Oid[]>();
    for (const id of commits) {
      const object = await this.read(id);
      if (object?.type === "commit")
        parents.set(id, parseCommit(object.data, this.context.archive.format).parents);
    }
    const absent = new Set(await this.lacking([...parents.values()].flat()));
    return commits.filter((id) => parents.get(id)?.some((parent) => absent.has(parent)));
  }

  /** Uploads the pack with its idx and types files, and returns the fields that record it in a log entry. */
  async store(): Promise<Pick<Change, "packs" | "lfs">> {
    const { indexed, context } = this;
    const { archive, archived, counters, options, stalls } = context;
    if (indexed.objectCount === 0) return {};
    // An upload that began early is of no use if indexing then wrote a new file, as it does for a thin pack.
    if (this.upload?.path !== indexed.path) {
      await this.upload?.cancel();
      this.upload = new PackUpload(archive, indexed.path);
    }
    if (archive.state.packs.length === 0) await announceFirstPack(archive, context.status);
    if (indexed.lfsPointers.length > 0) await stalls.expectLongWork();
    const record = await this.upload.finish(indexed);
    archived.remember(record, indexed);
    counters.addPack(
      indexed.objectCount - indexed.thinBases,
      indexed.outside.count > 0 || indexed.thinBases > 0,
    );
    return {
      packs: { added: [record], retired: [] },
      lfs: recordPointers(archive, indexed.lfsPointers, options.lfs),
    };
  }

  /** Frees the pack's scratch space, and cancels its upload unless `store` has finished it. */
  async close(): Promise<void> {
    this.local?.close();
    await this.upload?.cancel();
    await this.context.archive.scratch.removeDir(this.dir);
  }
}

function incomplete(problem: string): PackvaultError {
  return new PackvaultError("missing-object", problem, { remedy: "Run git fsck on the source." });
}
