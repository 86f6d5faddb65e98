/** Reads and changes the files of a git tree by their paths. It loads only the folders that it is asked about. */
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { encodeTree, type GitObject, hashObject, parseTree } from "../../git/object.ts";
import { damaged } from "../log/document.ts";

/** `data` is set until the file has been stored. */
interface FileNode {
  type: "blob";
  id: Oid;
  data?: Buffer;
}

/** A folder that has changed has no `id`, and one that is not loaded has no `entries`. */
interface FolderNode {
  type: "tree";
  id?: Oid;
  entries?: Entries;
}

type Entries = Map<string, FileNode | FolderNode>;

/** With more entries than this in memory, `shrink` unloads the folders that have not changed. */
const maxLoadedEntries = 50_000;

/** Paths are separated by slashes. Reads may run side by side, but a change must run alone. */
export class TreeEditor {
  /** What has changed since the last `reset`. */
  changes = { added: 0, changed: 0, removed: 0, bytes: 0 };
  private root: FolderNode;
  private loadedEntries = 0;

  constructor(
    id: Oid | undefined,
    private readonly objects: { read(id: Oid): Promise<GitObject | undefined>; freeCaches?(): void },
    private readonly format: ObjectFormat,
  ) {
    this.root = { type: "tree", id };
  }

  /** Returns the names in a folder, in no set order. A folder that does not exist has none. */
  async list(path: string): Promise<string[]> {
    const folder = await this.nodeAt(path);
    return folder?.type === "tree" ? [...(await this.entriesOf(folder)).keys()] : [];
  }

  async has(path: string): Promise<boolean> {
    return (await this.nodeAt(path)) !== undefined;
  }

  async read(path: string): Promise<Buffer | undefined> {
    const file = await this.nodeAt(path);
    return file?.type === "blob" ? (file.data ?? (await this.require(file.id))) : undefined;
  }

  /** Whether the file at `path` has this content. It does not read the file. */
  async holds(path: string, data: Buffer): Promise<boolean> {
    return (await this.nodeAt(path))?.id === hashObject({ type: "blob", data }, this.format);
  }

  /** Writes a file, and any folders above it. */
  async write(path: string, data: Buffer): Promise<void> {
    const id = hashObject({ type: "blob", data }, this.format);
    const old = await this.nodeAt(path);
    if (old?.id === id) return;
    const { entries, name } = await this.folderToChange(path);
    entries.set(name, { type: "blob", id, data });
    this.changes[old ? "changed" : "added"]++;
    this.changes.bytes += data.length;
  }

  /** Removes a file or a folder, if it exists. */
  async remove(path: string): Promise<void> {
    if (!(await this.nodeAt(path))) return;
    const { entries, name } = await this.folderToChange(path);
    entries.delete(name);
    this.changes.removed++;
  }

  /** Returns the root's id, and the objects that the changes have made. Empty folders are left out, as git does. */
  build(): { id: Oid; objects: Map<Oid, GitObject> } {
    const objects = new Map<Oid, GitObject>();
    const idOf = (node: FileNode | FolderNode): Oid | undefined => {
      if (node.type === "blob" && node.data) objects.set(node.id, { type: "blob", data: node.data });
      if (node.type === "blob" || node.id) return node.id;
      const entries = [...(node.entries ?? [])].flatMap(([name, child]) => {
        const id = idOf(child);
        return id ? [{ name, id, type: child.type }] : [];
      });
      if (entries.length === 0 && node !== this.root) return undefined;
      const tree = encodeTree(entries);
      const id = hashObject(tree, this.format);
      objects.set(id, tree);
      return id;
    };
    return { id: idOf(this.root)!, objects };
  }

  /** Starts again from a stored tree. */
  reset(id: Oid): void {
    this.root = { type: "tree", id };
    this.changes = { added: 0, changed: 0, removed: 0, bytes: 0 };
    this.loadedEntries = 0;
    this.objects.freeCaches?.();
  }

  /** Frees memory if many folders are loaded. Returns false if the folders that have changed are too many for that. */
  shrink(): boolean {
    const unload = (folder: FolderNode): number => {
      if (folder.id) folder.entries = undefined;
      let entries = folder.entries?.size ?? 0;
      for (const child of folder.entries?.values() ?? []) if (child.type === "tree") entries += unload(child);
      return entries;
    };
    if (this.loadedEntries <= maxLoadedEntries) return true;
    this.objects.freeCaches?.();
    return (this.loadedEntries = unload(this.root)) <= maxLoadedEntries / 2;
  }

  private async nodeAt(path: string): Promise<FileNode | FolderNode | undefined> {
    let node: FileNode | FolderNode | undefined = this.root;
    for (const name of path.split("/").filter(Boolean))
      node = node?.type === "tree" ? (node.entries ?? (await this.entriesOf(node))).get(name) : undefined;
    return node;
  }

  /** Marks the folders above `path` as changed, and returns the last with the name that the path has in it. */
  private async folderToChange(path: string): Promise<{ entries: Entries; name: string }> {
    const names = path.split("/");
    for (let folder = this.root; ;) {
      const [entries, name] = [await this.entriesOf(folder), names.shift()!];
      folder.id = undefined;
      if (names.length === 0) return { entries, name };
      const child = entries.get(name);
      entries.set(name, (folder = child?.type === "tree" ? child : { type: "tree" }));
    }
  }

  private async entriesOf(folder: FolderNode): Promise<Entries> {
    if (folder.entries) return folder.entries;
    const entries: Entries = new Map();
    for (const { name, id, type } of folder.id ? parseTree(await this.require(folder.id), this.format) : [])
      if (type) entries.set(name.toString(), { type, id });
    this.loadedEntries += entries.size;
    return (folder.entries ??= entries);
  }

  private async require(id: Oid): Promise<Buffer> {
    const object = await this.objects.read(id);
    if (!object) throw damaged(`no live pack holds ${id}`);
    return object.data;
  }
}
