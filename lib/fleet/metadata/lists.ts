/** Reads the lists that cannot be limited to what has changed: releases, labels, milestones and protections. */
import { PackvaultError } from "../../base/errors.ts";
import { sha256 } from "../../git/object-id.ts";
import { valueAt } from "../forges/json.ts";
import { memberPath } from "../forges/metadata/layout.ts";
import type { WholeList } from "../forges/metadata/reader.ts";
import type { ListPage } from "./api.ts";
import type { MetadataContext } from "./context.ts";
import { documentOf, removeDocument, type StableDocument, storeDocument } from "./documents.ts";
import { unlessFailing } from "./refusals.ts";

/**
 * Makes a folder match its list. Unless `isDue`, that is done only if the first page has changed. A list that cannot be
 * read is a gap, and what is stored of it stays.
 */
export async function readList(context: MetadataContext, list: WholeList, isDue: boolean): Promise<void> {
  await unlessFailing(context, list, () => storeList(context, list, isDue));
}

async function storeList(context: MetadataContext, list: WholeList, isDue: boolean): Promise<void> {
  const { cursor, reader, writer } = context;
  const isFirst = list === reader.lists[0];
  const known = isFirst && !isDue ? cursor.firstList : undefined;
  const absent = new Set(
    (await writer.tree.list(list.folder))
      .filter((name) => name.endsWith(".json"))
      .map((name) => `${list.folder}/${name}`),
  );
  let [first, pages]: [typeof known, number] = [undefined, 0];
  for await (const { items, etag, total } of pagesOf(context, list, known?.etag)) {
    const documents = documentsOf(context, list, items);
    first ??= {
      etag,
      hash: sha256(Buffer.concat([...documents.map(({ data }) => data), Buffer.from(total ?? "")])),
    };
    if (isFirst) cursor.firstList = first.hash === known?.hash ? first : undefined;
    if (first.hash === known?.hash) return;
    for (const document of documents) {
      await context.saveIfDue();
      await storeDocument(context, document);
      absent.delete(document.path);
    }
    pages++;
  }
  if (!first) return;
  // A deletion between two pages moves a member to a page that was read, so it takes two listings to miss one.
  if (pages > 1 && absent.size > 0)
    for await (const { items } of pagesOf(context, list))
      for (const { path } of documentsOf(context, list, items)) absent.delete(path);
  for (const path of absent) await removeDocument(context, path);
  if (isFirst) cursor.firstList = first;
}

async function* pagesOf(
  { api }: MetadataContext,
  { path, read }: WholeList,
  etag?: string,
): AsyncGenerator<Pick<ListPage, "items"> & Partial<ListPage>> {
  if (read) yield { items: await read(api) };
  else yield* api.pages(path, api.startOf(path), etag);
}

function documentsOf(
  context: MetadataContext,
  { name, folder, idField }: WholeList,
  items: unknown[],
): StableDocument[] {
  if (!Array.isArray(items) || items.some((json) => valueAt(json, idField) === undefined))
    throw new PackvaultError("protocol", `the forge's ${name} are not a list whose members have ${idField}`);
  return items.map((json) => documentOf(context, memberPath(folder, valueAt(json, idField)), folder, json));
}
