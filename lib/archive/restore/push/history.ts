/** A scratch repository with the archive's objects and no refs. It answers questions of ancestry, and makes packs. */
import { appendFile, mkdir, open, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import type { LfsPointer } from "../../../git/lfs-pointer.ts";
import type { Oid } from "../../../git/object-id.ts";
import { parseCommit } from "../../../git/object.ts";
import type { Refs } from "../../../git/refs.ts";
import type { Capabilities } from "../../../remote/capabilities.ts";
import type { FetchResponse } from "../../../remote/remote.ts";
import { repositoryFiles } from "../../log/derived-files.ts";
import { snapshotPacks } from "../../log/state.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import { type CopiedPacks, copyPacks, withObjects } from "../../packs/local-packs.ts";
import type { OpenSnapshot } from "../../snapshots/open-snapshot.ts";
import { distinctPointers } from "../lfs.ts";
import { repack } from "../repository.ts";
import { walkSnapshot } from "../snapshot.ts";
import { GitFailure, LocalGit } from "./local-git.ts";
import type { PushRequest } from "./receiver.ts";

/** What goes into one pack: all that `wanted` reach, and `held` do not. */
export interface PackContents {
  wanted: readonly Oid[];
  held: Iterable<Oid>;
}

export class History {
  private constructor(
    private readonly archive: OpenArchive,
    private readonly snapshot: OpenSnapshot,
    private readonly copied: CopiedPacks,
    private readonly git: LocalGit,
    /** The snapshot's shallow commits. */
    readonly shallow: readonly Oid[],
  ) {}

  /** Downloads the archive's packs. Throws `damaged` unless they hold all that `snapshot` reaches. */
  static async copy(archive: OpenArchive, snapshot: OpenSnapshot, env?: NodeJS.ProcessEnv): Promise<History> {
    const workDir = await archive.scratch.dir();
    const gitDir = join(workDir, "push.git");
    const [packDir, soundDir] = [join(gitDir, "objects/pack"), join(workDir, "sound")];
    await mkdir(packDir, { recursive: true });
    const copied = await copyPacks(archive, snapshotPacks(archive.state), packDir);
    const shallow = await withObjects(archive, copied.packs, async (objects) => {
      if (copied.damage.length > 0) {
        // Git must not read a damaged pack, so it gets a new one in another object directory.
        await mkdir(join(soundDir, "objects/pack"), { recursive: true });
        return (await repack(archive, snapshot, copied, objects, join(soundDir, "objects/pack"))).shallow;
      }
      // Intact packs are connected, so the walk is needed only to report a tip that they lack.
      if ([...snapshot.view.refs.values()].some(({ id }) => !objects.has(id)))
        walkSnapshot(archive, snapshot, objects, []);
      return snapshot.view.shallow.filter((id) => objects.has(id));
    });
    const usedDir = copied.damage.length > 0 ? soundDir : gitDir;
    const files = repositoryFiles({ refs: new Map(), head: null, shallow }, archive.format, [], 0);
    for (const key of ["config", "HEAD", "refs/.keep", ...(shallow.length > 0 ? ["shallow"] : [])]) {
      await mkdir(dirname(join(usedDir, key)), { recursive: true });
      await writeFile(join(usedDir, key), files.get(key)!);
    }
    return new History(archive, snapshot, copied, new LocalGit(usedDir, env, archive.budget.signal), shallow);
  }

  /** Returns the LFS pointers that some of the snapshot's refs reach. */
  lfsPointers(refs: Refs): Promise<LfsPointer[]> {
    const part = { ...this.snapshot, view: { ...this.snapshot.view, refs, head: null } };
    return withObjects(this.archive, this.copied.packs, async (objects) =>
      distinctPointers(walkSnapshot(this.archive, part, objects, this.copied.damage).lfsPointers()),
    );
  }

  /** Returns the type of each of `ids` that is here. */
  async types(ids: Iterable<Oid>): Promise<Map<Oid, string>> {
    const command = ["cat-file", "--buffer", "--batch-check=%(objectname) %(objecttype)"];
    const lines = await this.git.lines(command, [...new Set(ids)]);
    const pairs = lines.map((line) => line.split(" ") as [Oid, string]);
    return new Map(pairs.filter(([, type]) => type !== "missing"));
  }

  read(type: "commit" | "tag", id: Oid): Promise<Buffer> {
    return buffer(this.git.output(["cat-file", type, id]));
  }

  /** Returns the parents that a commit names, even if it is shallow. */
  async parentsOf(commit: Oid): Promise<Oid[]> {
    return parseCommit(await this.read("commit", commit), this.archive.format).parents;
  }

  /** Returns the commit that an object is or tags, if there is one. */
  async commitOf(id: Oid): Promise<Oid | undefined> {
    const [line] = await this.git.lines(["cat-file", "--batch-check"], [`${id}^{commit}`]);
    return /^(\w+) commit /.exec(line ?? "")?.[1];
  }

  /** Returns the best common ancestor of two commits. If one contains the other, it is that other. */
  async mergeBase(a: Oid, b: Oid): Promise<Oid | undefined> {
    try {
      return (await this.git.lines(["merge-base", a, b]))[0];
    } catch (error) {
      // Git fails when there is none, or when a walk passes the shallow commits of another snapshot.
      if (error instanceof GitFailure) return undefined;
      throw error;
    }
  }

  /** Returns the commits that `tips` reach and that have no parents here. Tips that are absent are ignored. */
  roots(tips: Iterable<Oid>): Promise<Oid[]> {
    return this.git.lines(["rev-list", "--ignore-missing", "--max-parents=0", "--stdin"], [...new Set(tips)]);
  }

  /** Returns some of the commits that `tips` reach, newest first: the latest, and then ever fewer. */
  async sample(tips: Iterable<Oid>): Promise<Oid[]> {
    const command = ["rev-list", "--ignore-missing", "--max-count=100000", "--stdin"];
    const commits = await this.git.lines(command, [...new Set(tips)]);
    const chosen: Oid[] = [];
    for (let nth = 0; nth < commits.length; nth += 1 + (nth >> 7)) chosen.push(commits[nth]!);
    return chosen;
  }

  /** Returns the commits that `tip` reaches by first parents and that `held` do not reach, oldest first. */
  async firstParents(tip: Oid, held: Iterable<Oid>): Promise<Oid[]> {
    const input = revisions({ wanted: [tip], held });
    return this.git.lines(["rev-list", "--first-parent", "--reverse", "--stdin"], input);
  }

  async writeTag(text: Buffer): Promise<Oid> {
    return (await this.git.lines(["hash-object", "-w", "-t", "tag", "--stdin"], text))[0]!;
  }

  /** Adds objects that were fetched from the remote. */
  async add({ pack, shallow }: FetchResponse): Promise<void> {
    const before = await this.types(shallow);
    await this.git.lines(["index-pack", "--stdin"], pack);
    const cut = shallow.filter((id) => !before.has(id));
    if (cut.length > 0) await appendFile(join(this.git.gitDir, "shallow"), `${cut.join("\n")}\n`);
  }

  /**
   * Writes `commands` and a pack to a file, which the next call replaces. Returns undefined as soon as they are
   * larger than `maxBytes`.
   */
  async writeRequest(
    commands: Buffer,
    contents: PackContents,
    capabilities: Capabilities,
    maxBytes: number,
  ): Promise<PushRequest | undefined> {
    const flags = [
      ...(capabilities.has("no-thin") ? [] : ["--thin"]),
      ...(capabilities.has("ofs-delta") ? ["--delta-base-offset"] : []),
    ];
    const command = ["pack-objects", "--revs", "--stdout", "--quiet", ...flags];
    const path = join(this.git.gitDir, "request");
    const file = await open(path, "w");
    try {
      await file.appendFile(commands);
      let size = commands.length;
      for await (const chunk of this.git.output(command, revisions(contents))) {
        if ((size += chunk.length) > maxBytes) return undefined;
        await file.appendFile(chunk);
      }
      return { path, size };
    } finally {
      await file.close();
    }
  }
}

function revisions({ wanted, held }: PackContents): string[] {
  return [...new Set(wanted), ...Array.from(held, (id) => `^${id}`)];
}
