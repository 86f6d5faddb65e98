/** The keys of an archive's files, relative to its prefix. docs/format.md says what each file holds. */

export const manifestKey = "manifest.json";
export const statusKey = "status.json";
export const nameFileKey = "archives.json";
/** In a metadata archive: how far the forge has been read. */
export const cursorKey = "cursor.json";
export const indexCacheKey = "objects/info/small-indexes";
/** Where a prune or a repair keeps files until it has finished. */
export const unfinishedPrefix = "objects/info/unfinished/";
export const logPrefix = "log/";
export const lfsPrefix = "lfs/objects/";
export const packPrefix = "objects/pack/";
export const quarantinePrefix = `${packPrefix}quarantine/`;

/** The refs under which a repair puts the tips that it has recovered. */
export const lostFoundPrefix = "refs/lost-found/";

/** The three files of a stored pack, by extension. */
export const packParts = ["pack", "idx", "types"] as const;
export type PackPart = (typeof packParts)[number];

export function entryKey(number: number): string {
  return `${logPrefix}${String(number).padStart(10, "0")}.json`;
}

/** Returns the number of the log entry at `key`, or undefined for any other key. */
export function entryNumberOf(key: string): number | undefined {
  const digits = /^log\/(\d{10})\.json$/.exec(key)?.[1];
  return digits ? Number(digits) : undefined;
}

export function packKey(name: string, part: PackPart): string {
  return `${packPrefix}${name}.${part}`;
}

/** The extension that a repair gives the idx of a damaged pack, so that git does not read the pack. */
export const hiddenIdxSuffix = ".hidden-idx";

/** Returns the name of the pack that the file at `key` belongs to, or undefined for any other key. */
export function packNameOf(key: string): string | undefined {
  return /^objects\/pack\/(pack-[0-9a-f]+)\.(pack|idx|types|hidden-idx)$/.exec(key)?.[1];
}

export function lfsKey(oid: string): string {
  return `${lfsPrefix}${oid.slice(0, 2)}/${oid.slice(2, 4)}/${oid}`;
}
