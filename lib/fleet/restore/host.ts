/** A forge that a restore writes to: finds and creates its owners and repositories. */
import type { Profile } from "../../archive/log/format.ts";
import {
  type IdentifiedProfile,
  isSameRepository,
  nameBeforeDeletion,
  type RepositorySettings,
} from "../../archive/log/profile.ts";
import { hasCode, PackvaultError, toPackvaultError } from "../../base/errors.ts";
import { hourMs, minuteMs } from "../../base/quantities.ts";
import { printable } from "../../base/text.ts";
import type { ObjectFormat } from "../../git/object-id.ts";
import { parseRepository } from "../../remote/repository.ts";
import { repositoryPathOf } from "../config/source-spec.ts";
import {
  type AdminApi,
  type ForgeAdmin,
  type FoundOwner,
  ignoreNotFound,
  type Visibility,
} from "../forges/admin/admin.ts";
import type { ApiClient } from "../forges/api.ts";
import { type Forge, type Owner, profileOf, type RepositoryPath, urlOf } from "../forges/forge.ts";
import { nameOn } from "../identity/look-up.ts";

/** A repository as the forge has it now. */
export type Hosted = Omit<IdentifiedProfile, "id"> & Profile & { hasWiki: boolean };

export class Host {
  /** The URLs of the owners that were created, or in a dry run would be. */
  readonly createdOwners: string[] = [];
  readonly api: AdminApi;
  private readonly owners = new Map<string, Promise<FoundOwner>>();
  private patient: ApiClient | undefined;

  constructor(
    readonly forge: Forge,
    readonly admin: ForgeAdmin,
    private readonly client: ApiClient,
  ) {
    const { base } = client;
    this.api = {
      base,
      get: async (path) => (await client.request(base + path)).body,
      send: async (method, path, body) => (await client.request(base + path, method, body)).body,
    };
  }

  /** A client for long work, which waits out even a rate limit that counts by the hour. */
  get patientClient(): ApiClient {
    return (this.patient ??= this.client.with({ maxWaitMs: hourMs + 10 * minuteMs, maxWaits: 12 }));
  }

  close(): void {
    this.patient?.close();
    this.client.close();
  }

  /** Returns the repository at `url`. One that the name only redirects to does not count. */
  async find(url: string): Promise<Hosted | undefined> {
    const found = await this.read(this.forge.lookup!.byName(this.api, pathOf(url)), url);
    return found && isSamePath(pathOf(found.url), pathOf(url)) ? found : undefined;
  }

  /** Returns the very repository of a profile, under any name, if the owner of `url` still has it. */
  async findOriginal(profile: Profile, url: string): Promise<Hosted | undefined> {
    const found =
      profile.id && (await this.read(this.forge.lookup!.byId(encodeURIComponent(profile.id)), url));
    if (!found || !isSameRepository(found, profile) || nameBeforeDeletion(found)) return undefined;
    return isSamePath({ ...pathOf(found.url), name: "" }, { ...pathOf(url), name: "" }) ? found : undefined;
  }

  /** Returns an owner, if it exists. */
  findOwner(owner: Owner): Promise<FoundOwner | undefined> {
    return this.owners.get(urlOf(owner.origin, owner.segments)) ?? this.admin.findOwner(this.api, owner);
  }

  /** Returns an owner, which is created with `visibility` if it is absent. A dry run only notes that. */
  ensureOwner(owner: Owner, visibility: Visibility, dryRun: boolean): Promise<FoundOwner> {
    const url = urlOf(owner.origin, owner.segments);
    if (!this.owners.has(url)) this.owners.set(url, this.findOrCreateOwner(owner, url, visibility, dryRun));
    return this.owners.get(url)!;
  }

  /** Creates an empty repository, and returns it. If the forge refuses its visibility, it is made private. */
  async create(
    url: string,
    owner: FoundOwner,
    settings: RepositorySettings,
    objectFormat: ObjectFormat,
  ): Promise<Hosted> {
    const failure = await this.admin
      .create(this.api, { path: pathOf(url), owner, settings, objectFormat })
      .then(() => undefined, toPackvaultError);
    // A request may have worked though its reply was lost, and its repeat then fails.
    const found = await this.find(url);
    if (found) return found;
    if (failure && !failure.retryable && settings.visibility !== "private")
      return this.create(url, owner, { ...settings, visibility: "private" }, objectFormat);
    throw this.refusal(failure, `${url} could not be created`);
  }

  private async findOrCreateOwner(
    owner: Owner,
    url: string,
    visibility: Visibility,
    dryRun: boolean,
  ): Promise<FoundOwner> {
    const { admin, api } = this;
    const found = await admin.findOwner(api, owner);
    if (found) return found;
    const above = { ...owner, segments: owner.segments.slice(0, -1) };
    // The first segments may be the folder that the forge is served from.
    const hasParent =
      admin.hasSubgroups &&
      !api.base.startsWith(`${urlOf(above.origin, above.segments)}/api/`) &&
      above.segments.length > 0;
    const parent = hasParent ? await this.ensureOwner(above, visibility, dryRun) : undefined;
    const failure = dryRun
      ? undefined
      : await admin.createOwner(api, owner, visibility, parent).then(() => undefined, toPackvaultError);
    const created = dryRun
      ? { isUser: false, isPublic: visibility === "public" }
      : await admin.findOwner(api, owner);
    if (!created) throw this.refusal(failure, `${url} does not exist, and could not be created`);
    this.createdOwners.push(url);
    return created;
  }

  private refusal(cause: PackvaultError | undefined, problem: string): PackvaultError {
    const rights = hasCode(cause, "auth")
      ? `, or set PACKVAULT_PUSH_TOKEN to a token with ${this.admin.rights}`
      : "";
    return new PackvaultError(
      cause?.code ?? "server",
      `${printable(problem)}: ${cause?.problem ?? "the forge does not show it"}`,
      {
        remedy: cause?.retryable
          ? "Run this again."
          : `Create it in the browser${rights}, and run this again.`,
        retryable: cause?.retryable,
      },
    );
  }

  private async read(path: string, near: string): Promise<Hosted | undefined> {
    const json = await this.api.get(path).catch(ignoreNotFound);
    if (!json) return undefined;
    const found = this.forge.lookup!.describe(json);
    const url = nameOn(parseRepository(near), found.url);
    return { forge: this.forge.name, url, ...profileOf(found, url), hasWiki: found.wiki === true };
  }
}

export function pathOf(url: string): RepositoryPath {
  return repositoryPathOf(parseRepository(url));
}

/** Returns a name such as `acme/web`, in lower case, since forges ignore letter case. */
export function fullNameOf({ owner, name }: RepositoryPath): string {
  return [...owner.segments, name].join("/").toLowerCase();
}

function isSamePath(a: RepositoryPath, b: RepositoryPath): boolean {
  return fullNameOf(a) === fullNameOf(b);
}
