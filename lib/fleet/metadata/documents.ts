/** Stores and removes the forge's JSON files, each with the attachments or release files that it names. */
import { filePath, filesPath } from "../forges/metadata/layout.ts";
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
    const folder = filesPath(path);
    for (const name of await tree.list(folder))
      if (!files.has(`${folder}/${name}`)) await tree.remove(`${folder}/${name}`);
    if (await tree.has(path)) gaps.removeUnder(`${folder}/`, [...files.keys()]);
    await tree.write(path, data);
  }
  for (const [at, file] of files)
    if (!gaps.has(at) && !(await writer.hasLfsFile(at))) await fetchFile(context, at, file);
  return isChanged;
}

export async function removeDocument({ api, writer, gaps }: MetadataContext, path: string): Promise<void> {
  await api.repository();
  await writer.tree.remove(path);
  await writer.tree.remove(filesPath(path));
  gaps.remove(path);
  gaps.removeUnder(`${filesPath(path)}/`);
}
