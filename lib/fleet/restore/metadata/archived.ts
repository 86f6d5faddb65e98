/** Reads one snapshot of a metadata archive into the shared model, an item at a time. */
import * as v from "valibot";
import { damaged } from "../../../archive/log/document.ts";
import { readCommit, tipOf } from "../../../archive/metadata/commits.ts";
import { TreeEditor } from "../../../archive/metadata/tree-editor.ts";
import type { OpenArchive } from "../../../archive/open/open-archive.ts";
import { ArchivedObjects } from "../../../archive/packs/archived-objects.ts";
import type { OpenSnapshot } from "../../../archive/snapshots/open-snapshot.ts";
import { PackvaultError } from "../../../base/errors.ts";
import { jsonOrUndefined } from "../../../base/json.ts";
import { mapParallel } from "../../../base/parallel.ts";
import { printable } from "../../../base/text.ts";
import { type LfsPointer, parseLfsPointer } from "../../../git/lfs-pointer.ts";
import type { MetadataConverter } from "../../forges/admin/metadata/converter.ts";
import type { Comment, Item } from "../../forges/admin/metadata/model.ts";
import { converters } from "../../forges/admin/metadata/registry.ts";
import { forgeNames } from "../../forges/forge.ts";
import {
  type AboutForge,
  aboutPath,
  filePath,
  filesPath,
  groupPath,
  itemFolders,
  type ItemName,
  itemPath,
  type ListFolder,
  parseItemFile,
  type PartKind,
  partPath,
} from "../../forges/metadata/layout.ts";
import type { ForgePlace } from "../../forges/metadata/reader.ts";
import { readerOf } from "../../forges/metadata/readers.ts";
import { forgeNamed } from "../../forges/registry.ts";
import { pathOf } from "../host.ts";

const readsAtOnce = 16;

const aboutSchema = v.object({
  layout: v.literal(1),
  forge: v.picklist(forgeNames),
  repository: v.string(),
  complete: v.boolean(),
  lacks: v.array(v.string()),
  membersOnly: v.optional(v.array(v.string())),
});

/** An attachment, or one of a release's files. */
export interface ArchivedFile {
  /** Its path in the archive. */
  path: string;
  name: string;
  /** Each way in which text spells a link to it on the old forge. There is at least one. */
  links: string[];
  /** Whether the forge listed it as a file of its own, and text did not only link to it. */
  isListed: boolean;
  /** Absent if the archive lacks the file. */
  pointer?: LfsPointer;
}

export type WithArchivedFiles<T> = T & { files: ArchivedFile[] };
export type ArchivedComment = WithArchivedFiles<Comment> & { kind: PartKind };
export type ArchivedItem = WithArchivedFiles<Item> & { comments: ArchivedComment[] };

export interface StoredJson {
  path: string;
  json: unknown;
}

export class ArchivedMetadata {
  private constructor(
    readonly archive: OpenArchive,
    private readonly tree: TreeEditor,
    readonly about: AboutForge,
    readonly converter: MetadataConverter,
    private readonly place: ForgePlace,
  ) {}

  /** `id` is the old forge's id of the repository, which some of its links hold. */
  static async open(archive: OpenArchive, { view }: OpenSnapshot, id?: string): Promise<ArchivedMetadata> {
    const [objects, tip] = [new ArchivedObjects(archive), tipOf(view)];
    const tree = new TreeEditor(
      tip && (await readCommit(archive, objects, tip)).tree,
      objects,
      archive.format,
    );
    const about = jsonOrUndefined(await tree.read(aboutPath));
    if (!v.is(aboutSchema, about) || !converters[about.forge]) {
      throw new PackvaultError("unsupported", `${printable(archive.store.location)} has an unknown layout`, {
        remedy: "Upgrade packvault, or add --no-metadata.",
      });
    }
    const path = pathOf(about.repository);
    const base = forgeNamed(about.forge)!.apiBase(path.owner) ?? path.owner.origin;
    const api = base + readerOf(about.forge)!.repositoryPath(base, path);
    const place = { web: about.repository.replace(/\.git$/, ""), base, api, id };
    return new ArchivedMetadata(archive, tree, about, converters[about.forge]!, place);
  }

  /** Yields every item without its comments, folder by folder in the order of their numbers. */
  async *items(): AsyncIterable<Item> {
    for (const folder of itemFolders) {
      const groups = (await this.tree.list(folder)).sort((a, b) => parseInt(a) - parseInt(b));
      for (const group of groups) {
        const numbers = (await this.tree.list(`${folder}/${group}`))
          .flatMap((name) => parseItemFile(name) ?? [])
          .flatMap(({ number, kind }) => (kind ? [] : number))
          .sort((a, b) => a - b);
        const items = await mapParallel(numbers, readsAtOnce, (number) => this.readItem({ folder, number }));
        yield* items.map(({ item }) => item);
        this.tree.shrink();
      }
    }
  }

  /** Returns an item with its files, and its comments oldest first. */
  async item(name: ItemName): Promise<ArchivedItem> {
    this.tree.shrink();
    const [{ item, stored }, group] = [await this.readItem(name), groupPath(name)];
    const parts = (await this.tree.list(group))
      .filter((file) => file.startsWith(`${name.number}.`) && parseItemFile(file)?.kind)
      .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
    const comments = await mapParallel(parts, readsAtOnce, async (file): Promise<ArchivedComment[]> => {
      const [part, kind] = [await this.read(`${group}/${file}`), parseItemFile(file)!.kind!];
      const written = this.converter.comments(part.json, kind);
      // Of a thread's files, each comment has those that it links to.
      const files = written.length > 0 ? await this.filesOf(part) : [];
      const isIn = ({ links }: ArchivedFile, { body }: Comment): boolean =>
        links.some((link) => body.includes(link));
      return written.map((comment) => ({
        ...comment,
        kind,
        files: files.filter((each) => written.length === 1 || isIn(each, comment)),
      }));
    });
    // What has no time, such as an approval on GitLab, goes last.
    const msOf = ({ createdAt = "" }: Comment): number => Date.parse(createdAt) || Number.MAX_SAFE_INTEGER;
    return {
      ...item,
      files: await this.filesOf(stored),
      comments: comments.flat().sort((a, b) => msOf(a) - msOf(b)),
    };
  }

  /** Returns the members of a list, in the order of their ids. */
  async members(folder: ListFolder): Promise<StoredJson[]> {
    const names = (await this.tree.list(folder))
      .filter((name) => name.endsWith(".json"))
      .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
    return mapParallel(names, readsAtOnce, (name) => this.read(`${folder}/${name}`));
  }

  /** Returns the files that stored JSON names, and any others that lie with it. */
  async filesOf({ path, json }: StoredJson): Promise<ArchivedFile[]> {
    const files = new Map<string, Omit<ArchivedFile, "path">>();
    for (const file of readerOf(this.about.forge)!.filesOf(json, this.place))
      files.set(filePath(path, file), { ...file, links: file.links.length > 0 ? file.links : [file.url] });
    for (const name of await this.tree.list(filesPath(path))) {
      const at = `${filesPath(path)}/${name}`;
      if (!files.has(at)) files.set(at, { name, links: [at], isListed: true });
    }
    return mapParallel([...files], readsAtOnce, async ([at, file]) => {
      const data = await this.tree.read(at);
      // An empty file stands for itself.
      return {
        ...file,
        path: at,
        pointer: data?.length === 0 ? { oid: "", size: 0 } : data && parseLfsPointer(data),
      };
    });
  }

  private async readItem(name: ItemName): Promise<{ item: Item; stored: StoredJson }> {
    const [stored, pullPath] = [await this.read(itemPath(name)), partPath(name, "pull")];
    const parts = (await this.tree.has(pullPath)) ? { pull: [(await this.read(pullPath)).json] } : {};
    return { item: { ...this.converter.item(stored.json, name.folder, parts), ...name }, stored };
  }

  private async read(path: string): Promise<StoredJson> {
    const json = jsonOrUndefined(await this.tree.read(path));
    if (json === undefined) throw damaged(`${printable(path)} is not JSON`);
    return { path, json };
  }
}
