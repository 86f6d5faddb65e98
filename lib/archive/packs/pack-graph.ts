/** Reads stored packs into a graph of their objects' links. The scratch disk needs room for only one pack at a time. */
import { MiB } from "../../base/limits.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Oid } from "../../git/object-id.ts";
import { type GitObject, hashObject, typeCodes } from "../../git/object.ts";
import { PackIndex } from "../../pack/format/pack-index.ts";
import { LinkGraph } from "../../pack/graph/link-graph.ts";
import { decodeLinks, encodeLinks, type PackLinks } from "../../pack/graph/pack-links.ts";
import { readLinks } from "../../pack/graph/read-links.ts";
import type { LocalPack } from "../../pack/read/local-objects.ts";
import { PackReader } from "../../pack/read/pack-reader.ts";
import { damaged } from "../log/document.ts";
import type { PackRecord } from "../log/format.ts";
import { packKey, unfinishedPrefix } from "../log/keys.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import { storedBytes } from "../open/status.ts";
import { assertRoomFor, type CopiedPacks, copyPacks, withObjects } from "./local-packs.ts";
import { rangeReaderOf, readIndexFiles } from "./stored-file.ts";

/** Small packs are downloaded side by side, up to this much at a time. */
const maxGroupBytes = 64 * MiB;

/** Where a pack's file is. Only a pack that is not in the store has a `path`. */
export type PackSource = { bytes: number; record?: PackRecord } & (
  { key: string; path?: undefined } | { key?: undefined; path: string }
);

/** A pack in the graph. It is `suspect` if it failed its checksum. */
export type GraphPack = PackSource & { links: PackLinks; suspect: boolean };

export class PackGraph {
  readonly objects: LinkGraph;
  /** In the order in which they were added. */
  readonly packs: GraphPack[] = [];
  private readonly byName = new Map<string, GraphPack>();
  /** The names of the packs whose links are in the store. */
  private readonly saved = new Set<string>();
  private readonly readers = new Map<GraphPack, PackReader>();

  constructor(private readonly archive: OpenArchive) {
    this.objects = new LinkGraph(archive.format);
  }

  /** Returns those of the packs of the log that are in the graph. */
  packsOf(records: readonly PackRecord[]): GraphPack[] {
    return records.flatMap(({ name }) => this.byName.get(name) ?? []);
  }

  /** Adds the packs that the graph lacks, and returns all of `records`. Throws `damaged` unless they match the log. */
  async addIntact(records: readonly PackRecord[]): Promise<GraphPack[]> {
    await this.addRecorded(records, ([first]) => {
      if (first) throw first;
    });
    return this.packsOf(records);
  }

  /** Adds what can be read of these packs, however damaged. */
  addReadable(records: readonly PackRecord[]): Promise<void> {
    return this.addRecorded(records, () => undefined);
  }

  /** Adds a pack from a local copy, which is not needed afterwards. */
  async add(copy: LocalPack, source: PackSource): Promise<GraphPack> {
    const { archive } = this;
    const links = await withObjects(archive, [copy], (objects) => readLinks(objects, archive.budget.signal));
    return this.insert({ ...source, links, suspect: copy.suspect ?? false });
  }

  /** Reads an object of a stored pack by ranges. Throws `damaged` if it does not hash to `id`. */
  async read(id: Oid): Promise<GitObject | undefined> {
    const { store, format, limits } = this.archive;
    const location = this.objects.locate(id);
    const pack = location && this.packs[location.pack]!;
    if (!pack?.key) return undefined;
    const { index } = pack.links;
    const offsetOf = async (base: Oid): Promise<number | undefined> => index.find(base)?.offset;
    const reader =
      this.readers.get(pack) ?? new PackReader(rangeReaderOf(store, pack.key), format, limits, offsetOf);
    this.readers.set(pack, reader);
    const object = await reader.read(index.offsetAt(location!.position));
    if (hashObject(object, format) !== id) throw damaged(`${pack.key} holds a bad copy of ${id}`);
    return object;
  }

  /** Takes up the links that an earlier run has saved for the live packs, so that those packs need not be read again. */
  async resume(): Promise<void> {
    const { store, state, format, budget } = this.archive;
    const keys = new Set<string>();
    for await (const { key } of store.list(unfinishedPrefix)) keys.add(key);
    await mapParallel(
      state.packs.filter((record) => keys.has(linksKey(record))),
      4,
      async (record) => {
        budget.require();
        const [data, { idx, types }] = await Promise.all([
          store.read(linksKey(record)),
          readIndexFiles(store, record),
        ]);
        const links = data && decodeLinks(data, new PackIndex(idx, types, format));
        if (!links) return;
        this.insert({ ...sourceOf(record), links, suspect: false });
        this.saved.add(record.name);
      },
    );
  }

  /** Saves the links of the live packs for `resume`. Returns the size of those that were not saved before. */
  async save(): Promise<number> {
    const { store, state } = this.archive;
    const unsaved = this.packsOf(state.packs).filter(({ record }) => !this.saved.has(record!.name));
    await mapParallel(unsaved, 4, ({ record, links }) => store.write(linksKey(record!), encodeLinks(links)));
    for (const { record } of unsaved) this.saved.add(record!.name);
    return unsaved.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  private async addRecorded(
    records: readonly PackRecord[],
    onDamage: (damage: CopiedPacks["damage"]) => void,
  ): Promise<void> {
    const { archive } = this;
    const waiting = records.filter(({ name }) => !this.byName.has(name));
    while (waiting.length > 0) {
      archive.budget.require();
      const group = waiting.splice(0, 1);
      await assertRoomFor(archive, group[0]!.pack.bytes, `reading ${packKey(group[0]!.name, "pack")}`);
      const room = Math.min(maxGroupBytes, (await archive.budget.scratchRoom()).bytes);
      while (waiting[0] && group.length < 4 && storedBytes([...group, waiting[0]]) <= room)
        group.push(waiting.shift()!);
      await archive.scratch.withDir(async (dir) => {
        const { packs, damage } = await copyPacks(archive, group, dir);
        onDamage(damage);
        for (const copy of packs) await this.add(copy, sourceOf(copy.record));
      });
    }
  }

  private insert(pack: GraphPack): GraphPack {
    this.packs.push(pack);
    this.objects.packs.push(pack.links);
    if (pack.record) this.byName.set(pack.record.name, pack);
    return pack;
  }
}

/** Returns the ids of the commits and tags that these packs list, whether or not they can be read. */
export function commitsAndTagsIn(packs: readonly GraphPack[]): Oid[] {
  const ids = new Set<Oid>();
  for (const { index } of packs.map(({ links }) => links)) {
    index.types.forEach((type, position) => {
      if (type === typeCodes.commit || type === typeCodes.tag) ids.add(index.idAt(position));
    });
  }
  return [...ids];
}

/** Deletes the files that prunes and repairs have kept in the store while they were unfinished. */
export async function deleteUnfinishedFiles({ store }: OpenArchive): Promise<void> {
  const keys: string[] = [];
  for await (const { key } of store.list(unfinishedPrefix)) keys.push(key);
  await mapParallel(keys, 8, (key) => store.delete(key));
}

function sourceOf(record: PackRecord): PackSource {
  return { key: packKey(record.name, "pack"), bytes: record.pack.bytes, record };
}

function linksKey({ name }: PackRecord): string {
  return `${unfinishedPrefix}${name}.links`;
}
