/** The simulation's store, which keeps its files in a map. */
import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import type { Store } from "../../../lib/store/store.ts";

export type File = { data: Buffer; modified: Date; version: string };

export function fileOf(data, modified: Date): File {
  return { data: Buffer.from(data), modified, version: hash("md5", data) };
}

/** Behaves like S3 in a race: each request is atomic, and a file's version depends only on its content. */
export class MemoryStore implements Store {
  readonly location: string;

  constructor(
    readonly files = new Map<string, File>(),
    private readonly now = () => new Date(),
    private readonly prefix = "",
  ) {
    this.location = `memory:/${prefix}`;
  }

  at(prefix) {
    return new MemoryStore(this.files, this.now, `${this.prefix}${prefix}/`);
  }

  async read(key, range?) {
    return this.files
      .get(this.prefix + key)
      ?.data.subarray(range?.offset, range && range.offset + range.length);
  }

  async readVersioned(key) {
    return this.files.get(this.prefix + key);
  }

  async stream(key) {
    const data = await this.read(key);
    return data && Readable.from([data]);
  }

  async stat(key) {
    const file = this.files.get(this.prefix + key);
    return file && { ...file, key, bytes: file.data.length };
  }

  async *list(prefix) {
    const keys = [...this.files.keys()].filter((key) => key.startsWith(this.prefix + prefix));
    yield* await Promise.all(keys.map((key) => this.stat(key.slice(this.prefix.length))));
  }

  async folders(): Promise<never> {
    throw new Error("the simulation has one archive");
  }

  async write(key, data) {
    this.files.set(this.prefix + key, fileOf(data, this.now()));
  }

  async create(key, data) {
    return this.replace(key, data, undefined);
  }

  async replace(key, data, version) {
    const matches = this.files.get(this.prefix + key)?.version === version;
    if (matches) await this.write(key, data);
    return matches;
  }

  likelyVersion(content) {
    return hash("md5", Buffer.concat([...content]));
  }

  async upload(key, path) {
    await this.write(key, readFileSync(path));
  }

  async delete(key) {
    this.files.delete(this.prefix + key);
    return "deleted" as const;
  }
}
