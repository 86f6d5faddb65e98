/** Reads the store's list of archives, their `status.json` files and the name files, each at most once. */
import { ignoreDamage } from "../../archive/log/document.ts";
import type { Profile } from "../../archive/log/format.ts";
import {
  archiveKey,
  hostFolderOf,
  listArchives,
  metadataKeyOf,
  parentOfMetadata,
} from "../../archive/log/location.ts";
import { holderAt, readHolders } from "../../archive/log/names.ts";
import { hasKeptName, isSameRepository, keyWithId } from "../../archive/log/profile.ts";
import { type ArchiveStatus, readStatus } from "../../archive/log/status-file.ts";
import { mapParallel } from "../../base/parallel.ts";
import type { Store } from "../../store/store.ts";
import type { Job } from "../messages/job.ts";

/** How many `status.json` files are read at once. */
export const parallelStatusReads = 64;

/** The archive with a repository's issues and releases. */
export interface StoredMetadata {
  key: string;
  /** Absent if the file is missing or malformed. */
  status?: ArchiveStatus;
}

/** One pass's view of the store. The schedule uses it to choose its checks, and again for the inventory. */
export class StoredStatuses {
  private listed: Promise<ReadonlySet<string>> | undefined;
  private byId: Promise<Map<string, string[]>> | undefined;
  private readonly statuses = new Map<string, Promise<ArchiveStatus | undefined>>();
  private readonly holders = new Map<string, Promise<string>>();

  constructor(private readonly store: Store) {}

  /** Returns the keys of all archives, metadata archives included, and of the names that only lead to one. */
  allKeys(): Promise<ReadonlySet<string>> {
    return (this.listed ??= listArchives(this.store).then((keys) => new Set(keys)));
  }

  /** Like `allKeys`, but without the metadata archives. */
  async repositoryKeys(): Promise<string[]> {
    return [...(await this.allKeys())].filter((key) => parentOfMetadata(key) === undefined);
  }

  /** Returns the metadata archive beside the archive at `key`. If there is none, that costs no request. */
  async metadataOf(key: string): Promise<StoredMetadata | undefined> {
    const own = metadataKeyOf(key);
    return (await this.allKeys()).has(own) ? { key: own, status: await this.read(own) } : undefined;
  }

  /** Returns an archive's status. A key that is not listed costs no request. */
  async read(key: string): Promise<ArchiveStatus | undefined> {
    if (!(await this.allKeys()).has(key)) return undefined;
    if (!this.statuses.has(key)) this.statuses.set(key, readStatus(this.store, { key }));
    return this.statuses.get(key);
  }

  /** Returns the key of the archive that has a name. The name file is read only if the status leaves a doubt. */
  async holderOf(name: string): Promise<string> {
    const summary = (await this.read(name))?.summary;
    if ((summary && hasKeptName(summary.profile, name)) || !(await this.allKeys()).has(name)) return name;
    if (!this.holders.has(name)) {
      const holders = readHolders(this.store, name).catch(ignoreDamage);
      this.holders.set(
        name,
        holders.then((found = []) => holderAt(found) ?? name),
      );
    }
    return this.holders.get(name)!;
  }

  /** Whether a key holds a name file that leads elsewhere, and no archive. */
  async isOnlyName(key: string): Promise<boolean> {
    return !(await this.read(key))?.summary && (await this.holderOf(key)) !== key;
  }

  /** Returns the key of the archive that a job's run will use, or is likely to create. */
  async archiveFor({ repository, sighting }: Job): Promise<string> {
    const name = archiveKey(repository);
    if (!sighting) return this.holderOf(name);
    const found = await this.archiveWithId(sighting.profile);
    if (found) return found;
    const holder = await this.holderOf(name);
    const isTaken = (await this.read(holder))?.summary?.profile?.id !== undefined;
    return isTaken ? keyWithId(sighting.profile, await this.freeNumber(sighting.profile)) : holder;
  }

  /** Returns the key of the archive whose status has this repository's id. It may have to read every status. */
  async archiveWithId(profile: Profile): Promise<string | undefined> {
    const holds = async (key: string): Promise<boolean> =>
      isSameRepository((await this.read(key))?.summary?.profile, profile);
    const holder = await this.holderOf(archiveKey(profile.url));
    if (await holds(holder)) return holder;
    for (const key of (await (this.byId ??= this.readIds())).get(idOnHost(profile)) ?? [])
      if (await holds(key)) return key;
    return undefined;
  }

  private async freeNumber(profile: Profile): Promise<number> {
    let nth = 1;
    while ((await this.read(keyWithId(profile, nth)))?.summary) nth++;
    return nth;
  }

  private async readIds(): Promise<Map<string, string[]>> {
    const byId = new Map<string, string[]>();
    await mapParallel(await this.repositoryKeys(), parallelStatusReads, async (key) => {
      const profile = (await this.read(key))?.summary?.profile;
      if (profile?.id === undefined || profile.movedTo) return;
      byId.set(idOnHost(profile), [...(byId.get(idOnHost(profile)) ?? []), key]);
    });
    return byId;
  }
}

/** Returns `<host>/<id>`, since an id is unique only on its own server. */
export function idOnHost({ url, id }: Profile): string {
  return `${hostFolderOf(url)}/${id}`;
}
