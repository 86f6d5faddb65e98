/** A repository's archive with a metadata archive beside it, which a test writes directly and stock git judges. */
import { createHash } from "node:crypto";
import { cpSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { history } from "../../../lib/archive/history.ts";
import { archiveKey, metadataKeyOf } from "../../../lib/archive/log/location.ts";
import { saveStatus } from "../../../lib/archive/open/status.ts";
import { restore } from "../../../lib/archive/restore.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { writeMetadata } from "../../../lib/archive/write-metadata.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, git, gitBytes } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";

export const sha256Of = (text: string) => createHash("sha256").update(text).digest("hex");
export const blobId = (text: string) =>
  createHash("sha1").update(`blob ${text.length}\0${text}`).digest("hex");

export class MetadataSetup {
  readonly name: { key: string };

  constructor(
    readonly store,
    readonly url = "https://forge.example/acme/web.git",
  ) {
    this.name = { key: metadataKeyOf(archiveKey(url)) };
  }

  static async start() {
    return new MetadataSetup(await openStore(tempDir()));
  }

  /** The same archive in another store. */
  in(store) {
    return new MetadataSetup(store, this.url);
  }

  get dir(): string {
    return this.store.at(this.name.key).location;
  }

  /** Commits these files, and returns the snapshot's number. Null removes one, and those in `.files` are LFS objects. */
  write(files: Record<string, string | null>, options = {}, beforeCommit?: () => Promise<unknown>) {
    return writeMetadata(
      { ...this.name, url: this.url },
      { store: this.store, ...options },
      async ({ writer }) => {
        for (const [path, text] of Object.entries(files)) {
          if (text === null) await writer.tree.remove(path);
          else if (!path.includes(".files/")) await writer.tree.write(path, Buffer.from(text));
          else {
            const file = join(tempDir(), "file");
            writeFileSync(file, text);
            const pointer = { oid: sha256Of(text), size: text.length };
            await writer.writeLfsFile(path, file, pointer, new AbortController().signal);
          }
        }
        await beforeCommit?.();
        await writer.commit();
      },
      async (archive, status) => (await saveStatus(archive, status), archive.state.snapshot.number),
    );
  }

  async kept() {
    const { snapshots } = await history(this.name, { store: this.store });
    return snapshots.flatMap(({ snapshot, expired, lost }) => (expired || lost ? [] : [snapshot])).reverse();
  }

  /** Restores a snapshot, has git check it, and returns a way to run git in it. */
  async restored(at?) {
    const dir = join(tempDir(), "restored.git");
    const { gaps } = await restore(this.name, dir, { store: this.store, at });
    expect(gaps.filter(({ kind }) => kind !== "metadata-incomplete")).toEqual([]);
    fsck(dir);
    return (...args: string[]) => git(dir, args);
  }

  /** Checks that it verifies and that every kept snapshot restores. Returns a way to run git in a plain clone of it. */
  async expectWhole() {
    expect(await verify(this.name, { store: this.store })).toMatchObject({ status: "ok", gaps: [] });
    for (const snapshot of await this.kept()) await this.restored(snapshot);
    const clone = join(tempDir(), "clone.git");
    git(tempDir(), ["clone", "--quiet", "--bare", "--no-local", this.dir, clone]);
    fsck(clone);
    return (...args: string[]) => git(clone, args);
  }

  keys(pattern = /./) {
    const paths = readdirSync(this.dir, { recursive: true }) as string[];
    return paths.filter((path) => pattern.test(path) && statSync(join(this.dir, path)).isFile()).sort();
  }

  /** The bytes of every file, by key. */
  files() {
    return Object.fromEntries(this.keys().map((key) => [key, readFileSync(join(this.dir, key), "latin1")]));
  }

  /** Whether any file has this text, or any object that stock git finds in a pack, live or not. */
  holds(text: string) {
    const dir = tempDir();
    git(dir, ["init", "--quiet", "--bare"]);
    for (const key of this.keys(/\.(pack|idx)$/))
      cpSync(join(this.dir, key), join(dir, "objects/pack", basename(key)));
    const objects = gitBytes(dir, ["cat-file", "--batch-all-objects", "--batch"]);
    return [objects, ...Object.values(this.files())].some((content) => content.includes(text));
  }
}
