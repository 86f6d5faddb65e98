/** Uploads attachments and the files of releases, from the archive's LFS objects. */
import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import { lfsKey } from "../../../archive/log/keys.ts";
import type { OpenArchive } from "../../../archive/open/open-archive.ts";
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import { count } from "../../../base/text.ts";
import type { LfsPointer } from "../../../git/lfs-pointer.ts";
import type { LiveFile } from "../../forges/admin/metadata/writer.ts";
import type { UploadSource } from "../../forges/upload.ts";
import type { ArchivedFile } from "./archived.ts";
import type { RestoreContext } from "./context.ts";
import { relinked } from "./text.ts";

/** An item, a comment or a release on the forge. */
export interface FileHolder {
  /** What a gap calls it. */
  what: string;
  /** The files that it has. */
  files: LiveFile[];
  /** Returns the name that the forge gives a file. */
  fitName?(name: string): string;
  add(file: UploadSource): Promise<LiveFile>;
}

/** How the files start that people paste into a text. */
const signatures: [RegExp, string][] = [
  [/^\x89PNG/, "png"],
  [/^\xff\xd8\xff/, "jpg"],
  [/^GIF8/, "gif"],
  [/^RIFF....WEBP/s, "webp"],
  [/^....ftypqt/s, "mov"],
  [/^....ftyp/s, "mp4"],
  [/^.E\xdf\xa3/s, "webm"],
  [/^%PDF/, "pdf"],
  [/^PK/, "zip"],
  [/^\s*<(svg|\?xml[^>]*>\s*<svg)/, "svg"],
];

/** Uploads the files that `holder` lacks. Returns `text` with links to the new places, and whether all are there. */
export async function restoreFiles(
  context: RestoreContext,
  files: ArchivedFile[],
  holder: FileHolder,
  text: string,
): Promise<{ text: string; isWhole: boolean }> {
  const unclaimed = [...holder.files];
  let isWhole = true;
  for (const file of files) {
    const live = await restoreFile(context, file, holder, unclaimed);
    if (live) text = relinked(text, file, live.url);
    else isWhole = false;
  }
  return { text, isWhole };
}

/** Uploads bytes that are not in the archive as a file, unless `holder` has it. Says whether it is there. */
export async function restoreBytes(
  context: RestoreContext,
  name: string,
  bytes: Buffer,
  holder: FileHolder,
): Promise<boolean> {
  const source = { name, size: bytes.length, content: () => Readable.from([bytes]) };
  return Boolean(await upload(context, `${holder.what} ${name}`, source, holder, [...holder.files]));
}

async function restoreFile(
  context: RestoreContext,
  file: ArchivedFile,
  holder: FileHolder,
  unclaimed: LiveFile[],
): Promise<LiveFile | undefined> {
  const [{ archive }, { pointer }] = [context.archived, file];
  const missing = (reason: string): undefined => context.tally.gap("missing", nameOf(file, holder), reason);
  if (!pointer) return missing("the archive does not have it");
  if (pointer.size === 0 && context.forge.refusesEmptyFiles)
    return context.tally.gap(
      "omitted",
      nameOf(file, holder),
      "it is empty, and the forge takes no such file",
    );
  const start =
    pointer.size > 0
      ? await archive.store.read(lfsKey(pointer.oid), { offset: 0, length: 200 })
      : Buffer.of();
  if (!start) return missing("its stored copy is lost");
  // A pasted image often has no extension, and Gitea goes by that to take a file and to show it.
  const isBare = !file.isListed && !/\.\w+$/.test(file.name);
  const extension = isBare && signatures.find(([pattern]) => pattern.test(start.toString("latin1")))?.[1];
  const name = extension ? `${file.name}.${extension}` : file.name;
  const source = { name, size: pointer.size, content: () => checkedContent(archive, pointer) };
  return upload(context, file.path, source, holder, unclaimed).catch((error: unknown) => {
    if (!hasCode(error, "damaged")) throw error;
    return missing(error.problem);
  });
}

/** Two files may have one name and size, so a file that is found is taken out of `unclaimed`. */
async function upload(
  { tally }: RestoreContext,
  key: string,
  source: UploadSource,
  holder: FileHolder,
  unclaimed: LiveFile[],
): Promise<LiveFile | undefined> {
  const hasSize = ({ size = source.size }: LiveFile): boolean => size === source.size;
  const name = holder.fitName?.(source.name) ?? source.name;
  const nth = unclaimed.findIndex((live) => live.name === name && hasSize(live));
  if (nth >= 0) {
    tally.found("files", key);
    return unclaimed.splice(nth, 1)[0];
  }
  return tally.orGap(nameOf(source, holder), () =>
    tally.create("files", key, async () => {
      const live = await holder.add(source);
      if (hasSize(live)) return live;
      throw new PackvaultError("server", `the forge kept ${count(live.size!, "byte")} of ${source.size}`);
    }),
  );
}

function nameOf({ name }: { name: string }, { what }: FileHolder): string {
  return `file ${name} of ${what}`;
}

async function* checkedContent(
  { store, budget }: OpenArchive,
  { oid, size }: LfsPointer,
): AsyncIterable<Buffer> {
  if (size === 0) return;
  const hash = createHash("sha256");
  for await (const chunk of (await store.stream(lfsKey(oid), budget.signal)) ?? []) {
    hash.update(chunk);
    yield Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
  }
  if (hash.digest("hex") !== oid) throw new PackvaultError("damaged", "its stored copy is damaged");
}
