/** Asks the source for objects that the archive has lost. */
import { randomUUID } from "node:crypto";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { indexPack } from "../../pack/index/index-pack.ts";
import type { Remote } from "../../remote/remote.ts";
import { unfinishedPrefix } from "../log/keys.ts";
import type { Room } from "../open/budget.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { dumbPacksFor } from "../packs/dumb-packs.ts";
import { commitsAndTagsIn, type PackGraph } from "../packs/pack-graph.ts";
import { type BrokenSnapshots, findBrokenSnapshots, wholeTips } from "../verify/broken-snapshots.ts";

const maxRequests = 200;
const maxOtherHaves = 1000;
/** Fetched packs stay on the scratch disk while they fill no more than this share of it. Others wait in the store. */
const maxLocalShare = 0.05;

/** One attempt to fetch the objects that broken snapshots lack. It adds them to the graph, where they stay if it fails. */
export class Refetch {
  private requests = 0;
  private localBytes = 0;
  private haves: Oid[] | undefined;
  /** For each object whose own pack did not fit the scratch disk, the error. */
  private readonly tooLarge = new Map<Oid, PackvaultError>();

  constructor(
    private readonly archive: OpenArchive,
    private readonly graph: PackGraph,
    /** What was broken when the graph was last walked. */
    private remaining: BrokenSnapshots,
  ) {}

  /** Fetches what the source still has of the missing objects, and returns what remains broken. */
  async run(remote: Remote): Promise<BrokenSnapshots> {
    const listing = await remote.list();
    if (listing.objectFormat !== this.archive.format) return this.remaining;

    // Ask for just the missing objects, which is the least to fetch.
    await this.fetch(remote, [...this.remaining.missing]);
    await this.walkAgain();

    // Then ask for the source's refs, since a server may send only what they lead to.
    if (this.remaining.missing.size > 0) {
      const tips = new Set(Array.from(listing.refs.values(), ({ id }) => id));
      if (await this.fetch(remote, [...tips])) await this.walkAgain();
    }

    // Then ask for the rest in smaller groups. An object that arrives may show that more are missing.
    const tried = new Set<Oid>();
    const untried = (): Oid[] => [...this.remaining.missing].filter((id) => !tried.has(id));
    for (let wants = untried(); wants.length > 0 && this.requests <= maxRequests; wants = untried()) {
      for (const id of wants) tried.add(id);
      await this.fetchByHalves(remote, wants);
      await this.walkAgain();
    }
    // The source has these objects, so their snapshots must not be recorded as lost.
    for (const [id, error] of this.tooLarge) if (this.remaining.missing.has(id)) throw error;
    return this.remaining;
  }

  /** Makes one request, and returns whether it gave a pack. */
  private async fetch(remote: Remote, wants: Oid[]): Promise<boolean> {
    if (wants.length === 0 || ++this.requests > maxRequests) return false;
    const { scratch } = this.archive;
    const dir = await scratch.dir();
    const localBefore = this.localBytes;
    try {
      await this.fetchInto(dir, remote, wants);
      return true;
    } catch (error) {
      if (!hasCode(error, "want-refused", "too-large")) throw error;
      if (error.code === "too-large" && wants.length === 1) this.tooLarge.set(wants[0]!, error);
      return false;
    } finally {
      if (this.localBytes === localBefore) await scratch.removeDir(dir);
    }
  }

  /** Fetches `wants`, or else each half of them, since a server refuses a whole request for one id that it lacks. */
  private async fetchByHalves(remote: Remote, wants: Oid[]): Promise<void> {
    if ((await this.fetch(remote, wants)) || wants.length < 2 || this.requests > maxRequests) return;
    await this.fetchByHalves(remote, wants.slice(0, wants.length / 2));
    await this.fetchByHalves(remote, wants.slice(wants.length / 2));
  }

  private async walkAgain(): Promise<void> {
    this.remaining = await findBrokenSnapshots(this.archive, this.graph.objects);
    this.haves = undefined;
  }

  /** Fetches one pack and adds it to the graph. Every whole history is offered, so the source sends little but what is lost. */
  private async fetchInto(dir: string, remote: Remote, wants: Oid[]): Promise<void> {
    const { archive, graph } = this;
    const { format, report, store } = archive;
    const { tips = [], shallow = archive.state.shallow } = this.remaining.newestWhole ?? {};
    this.haves ??= [
      ...new Set([
        ...tips,
        ...wholeTips(graph.objects, commitsAndTagsIn(graph.packs), shallow).slice(0, maxOtherHaves),
      ]),
    ];
    const holdings = { has: async () => false, read: async () => undefined };
    const room = await archive.budget.scratchRoom(this.localBytes);
    const response = await remote.fetch({
      wants,
      haves: this.haves,
      shallow,
      holdings,
      openDumbPacks: dumbPacksFor(archive),
    });
    const { path, idx, types, bytes } = await indexPack(within(room, response.pack), {
      ...archive.indexOptions(dir),
      report,
    });
    const copy = { path, index: new PackIndex(idx, types, format) };
    if (this.localBytes + bytes <= room.bytes * maxLocalShare) {
      await graph.add(copy, { path, bytes });
      this.localBytes += bytes;
    } else {
      const key = `${unfinishedPrefix}${randomUUID()}.fetched`;
      await store.upload(key, path, { signal: archive.budget.signal });
      await graph.add(copy, { key, bytes });
    }
  }
}

/** Yields the chunks of a pack, and throws `too-large` once they exceed the room. */
async function* within(room: Room, chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const chunk of chunks) {
    if ((bytes += chunk.length) > room.bytes)
      throw new PackvaultError(
        "too-large",
        `what the source sends for a lost object exceeds ${room.limit}`,
        room,
      );
    yield chunk;
  }
}
