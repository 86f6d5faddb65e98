/**
 * Notices when a server sends commits that are archived already. It does so when the wants reach an archived commit
 * that no have reaches: one on a branch whose tip was not offered, or that was deleted in an earlier snapshot.
 */
import { Readable } from "node:stream";
import { KiB } from "../../base/limits.ts";
import type { Oid } from "../../git/object-id.ts";
import { scanCommits } from "../../pack/read/scan-commits.ts";
import type { FetchContext } from "./context.ts";

/** How much of a pack is searched for commits before the rest is downloaded. Git sends the commits first. */
const startBytes = 256 * KiB;

/** Ends a download whose pack holds archived commits. With them as haves, the server would send less. */
export class Resent extends Error {
  constructor(readonly commits: Oid[]) {
    super("the pack holds commits that are archived already");
  }
}

/** Looks up the commits that the server sends for one request, whose wants must all be lacking from the archive. */
export class ResendCheck {
  private readonly checked: Set<Oid>;
  private ignoresHaves = false;

  constructor(
    private readonly context: Pick<FetchContext, "archive" | "archived">,
    private readonly request: { wants: readonly Oid[]; haves: readonly Oid[] },
  ) {
    this.checked = new Set(request.wants);
  }

  /** Yields a pack's chunks, after checking the commits at its start. */
  async *ofStart(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    const start: Uint8Array[] = [];
    let bytes = 0;
    for await (const chunk of chunks) {
      if (bytes >= startBytes) {
        yield chunk;
        continue;
      }
      start.push(Buffer.from(chunk));
      if ((bytes += chunk.length) < startBytes) continue;
      await this.of(await this.commitsIn(start));
      yield* start.splice(0);
    }
    if (start.length > 0) await this.of(await this.commitsIn(start));
    yield* start;
  }

  /** Throws `Resent` if any of `commits` is archived, unless one is a have: such a server would send them all again. */
  async of(commits: readonly Oid[]): Promise<void> {
    const unchecked = commits.filter((id) => !this.checked.has(id));
    if (this.ignoresHaves || unchecked.length === 0) return;
    const lacking = await this.context.archived.lacking(unchecked);
    for (const id of lacking) this.checked.add(id);
    const resent = new Set(unchecked.filter((id) => !this.checked.has(id)));
    if (resent.size === 0) return;
    this.ignoresHaves = this.request.haves.some((id) => resent.has(id));
    if (!this.ignoresHaves) throw new Resent([...resent]);
  }

  private async commitsIn(start: Uint8Array[]): Promise<Oid[]> {
    const { format, limits } = this.context.archive;
    try {
      const { commits } = await scanCommits(Readable.from(start), { format, limits, stopAtTree: true });
      return Array.from({ length: commits.count }, (_, nth) => commits.idAt(nth));
    } catch {
      // The indexer reads the same bytes next, and reports what is wrong with them.
      return [];
    }
  }
}
