/** Stores and removes the forge's JSON files, each with the attachments or release files that it names. */
import { filePath, filesPath } from "../forges/metadata/layout.ts";
import type { ForgeFile } from "../forges/metadata/reader.ts";
import { encodeJson, stableJson } from "../forges/metadata/stable-json.ts";
import type { MetadataContext } from "./context.ts";
import { fetchFile } from "./download.ts";

/** JSON as it is stored. */
export interface StableDocument {
  path: string;
  json: unknown;
  data: Buffer;
}

/** `kind` is a folder, or the kind of a part. */
export function documentOf(
  { api, reader }: MetadataContext,
  path: string,
  kind: string,
  raw: unknown,
): StableDocument {
  const json = stableJson(raw, kind, reader.volatile, (text) => api.hide(text));
  return { path, json, data: encodeJson(json) };
}

/** Writes a document, and downloads those of its files that are neither stored nor known gaps. Says whether it changed. */
export async function storeDocument(
  context: MetadataContext,
  { path, json, data }: StableDocument,
): Promise<boolean> {
  const { api, reader, writer, gaps } = context;
  const { tree } = writer;
  const files = new Map(reader.filesOf(json, api.source.place).map((file) => [filePath(path, file), file]));
  const isChanged = !(await tree.holds(path, data));
  if (isChanged) {
    await api.repository();
    await keepOnly(context, path, files);
    await tree.write(path, data);
  }
  for (const [at, file] of files)
    if (!gaps.has(at) && !(await writer.hasLfsFile(at))) await fetchFile(context, at, file);
  return isChanged;
}

/** Removes a document's other files, and their gaps. One that only has a new name is moved: the forge may have lost it. */
async function keepOnly(
  { writer: { tree }, gaps }: MetadataContext,
  path: string,
  files: Map<string, ForgeFile>,
): Promise<void> {
  const folder = filesPath(path);
  for (const old of (await tree.list(folder)).map((name) => `${folder}/${name}`)) {
    if (files.has(old)) continue;
    const [moved] = [...files].find(([, { key }]) => old.startsWith(filePath(path, { key, name: "" }))) ?? [];
    if (moved) await tree.write(moved, (await tree.read(old))!);
    await tree.remove(old);
  }
  if (await tree.has(path)) gaps.removeUnder(`${folder}/`, [...files.keys()]);
}

export async function removeDocument({ api, writer, gaps }: MetadataContext, path: string): Promise<void> {
  await api.repository();
  await writer.tree.remove(path);
  await writer.tree.remove(filesPath(path));
  gaps.remove(path);
  gaps.removeUnder(`${filesPath(path)}/`);
}
