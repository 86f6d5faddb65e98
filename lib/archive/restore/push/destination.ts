/** The remote that a push goes to: what it holds, and whether it may be written. */
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import type { ObjectFormat, Oid } from "../../../git/object-id.ts";
import type { RefName } from "../../../git/ref-name.ts";
import { openRemote } from "../../../remote/open.ts";
import type { Listing, Remote, RemoteOptions } from "../../../remote/remote.ts";
import type { Repository } from "../../../remote/repository.ts";
import { retrying } from "../../../remote/retry.ts";
import type { OpenArchive } from "../../open/open-archive.ts";
import { remoteOptions } from "../../open/remote.ts";
import type { PushOptions } from "../push-types.ts";
import type { History } from "./history.ts";
import type { PushAdvertisement } from "./receive-pack.ts";
import { openReceiver, type Receiver } from "./receiver.ts";
import { remedies } from "./refusals.ts";

export class Destination {
  /** What a reader saw before the push. Undefined if the remote does not exist. */
  listing: Listing | undefined;
  /** The remote's refs before the push. */
  refs = new Map<RefName, Oid>();
  private writeAllowed: Promise<void> | undefined;

  private constructor(
    private readonly archive: OpenArchive,
    readonly repository: Repository,
    private readonly pushOptions: PushOptions,
    readonly options: RemoteOptions,
    private readonly reader: Remote,
    readonly receiver: Receiver,
  ) {}

  /** Sends nothing yet. The caller must close the result. */
  static async open(archive: OpenArchive, repository: Repository, given: PushOptions): Promise<Destination> {
    const isOwn = (url: URL): boolean =>
      repository.transport === "http"
        ? url.origin === new URL(repository.url).origin
        : url.hostname === repository.host;
    const options = remoteOptions(archive, {
      ...given,
      allowSpawn: true,
      // A redirect or an LFS link may lead to another host, which must not get the token.
      credentials: async (url, rejected) => (isOwn(url) ? given.credentials?.(url, rejected) : undefined),
    });
    const reader = await openRemote(repository, options);
    return new Destination(archive, repository, given, options, reader, openReceiver(repository, options));
  }

  /** Lists the refs with read access. With `mayCreate`, a remote that does not exist is asked to create itself. */
  async list(mayCreate: boolean): Promise<void> {
    try {
      this.listing = await this.reader.list();
    } catch (error) {
      if (!hasCode(error, "not-found")) throw error;
      const absent = new PackvaultError("not-found", error.problem, {
        remedy: "Create an empty repository there. If there is one, check the URL and the token's rights.",
        httpStatus: error.httpStatus,
      });
      if (!mayCreate || this.repository.transport === "local") throw absent;
      // GitLab, and Gitea if so set, create a repository when it is first pushed to.
      await this.beforeWrite();
      const created = await this.advertise().catch((cause: unknown) =>
        Promise.reject(hasCode(cause, "not-found", "auth") ? absent : cause),
      );
      this.refs = created.refs;
      return;
    }
    const { refs, objectFormat } = this.listing;
    this.refs = new Map(Array.from(refs, ([ref, { id }]) => [ref, id]));
    // An empty repository may not state its format, and then it reads as SHA-1.
    if (refs.size > 0 || objectFormat !== "sha1") this.assertFormat(objectFormat);
  }

  /**
   * Corrects `refs` by asking the service that takes pushes, since a listing may come from a mirror that lags, or
   * leave out hidden refs. A refusal is ignored: the plan may turn out to need no write, or `beforeWrite` may lift it.
   */
  async listAsWriter(): Promise<void> {
    try {
      for (const [ref, id] of (await this.advertise()).refs) this.refs.set(ref, id);
    } catch (error) {
      if (!isWriteDenied(error)) throw error;
    }
  }

  /** Lists the refs with write access. */
  async advertise(): Promise<PushAdvertisement> {
    const found = await this.receiver.advertise().catch((error: unknown) => {
      throw hasCode(error, "auth") ? deniedWrite(error) : error;
    });
    this.assertFormat(found.capabilities.objectFormat);
    return found;
  }

  /** Returns the refs as they are now. Those of `wanted` that are hidden from writers come from a reader's listing. */
  async observe(wanted: readonly RefName[]): Promise<Map<RefName, Oid>> {
    const { refs } = await this.advertise();
    if (wanted.every((ref) => refs.has(ref))) return refs;
    for (const [ref, { id }] of (await this.reader.list()).refs) if (!refs.has(ref)) refs.set(ref, id);
    return refs;
  }

  /** Fetches the commits and tags of some of the remote's tips. `haves` are commits that `history` holds. */
  async fetchInto(history: History, wants: readonly Oid[], haves: readonly Oid[]): Promise<void> {
    const { canFilter, canDeepen } = this.listing!;
    const unsupported = (): Promise<never> =>
      Promise.reject(new PackvaultError("unsupported", "the remote only serves files, and takes no push"));
    const request = {
      wants,
      haves,
      shallow: canDeepen ? history.shallow : [],
      filter: canFilter ? ("tree:0" as const) : undefined,
      holdings: { has: unsupported, read: unsupported },
      openDumbPacks: unsupported,
    };
    await retrying(async () => history.add(await this.reader.fetch(request)), this.options);
  }

  /** Calls the caller's `beforeWrite`, the first time only. */
  async beforeWrite(): Promise<void> {
    await (this.writeAllowed ??= this.pushOptions.beforeWrite?.());
  }

  async close(): Promise<void> {
    this.receiver.close();
    await this.reader.close();
  }

  private assertFormat(format: ObjectFormat): void {
    const wanted = this.archive.format;
    if (format === wanted || this.archive.state.packs.length === 0) return;
    const problem = `${printable(this.repository.url)} uses ${format}, and the archive ${wanted}`;
    throw new PackvaultError("unsupported", problem, {
      remedy: `Push to a repository that was created with the object format ${wanted}. Not every forge offers it.`,
    });
  }
}

/** Whether an error may be a forge's way to say that the repository is read-only for these credentials. */
export function isWriteDenied(error: unknown): error is PackvaultError {
  return hasCode(error, "auth", "not-found", "server") && !error.retryable;
}

/** Gives an `auth` error the remedy for writing. Without credentials, its own remedy says how to give some. */
export function deniedWrite(error: PackvaultError): PackvaultError {
  if (/PACKVAULT_TOKEN|plain HTTP|host's key/.test(error.message)) return error;
  return new PackvaultError("auth", error.problem, { remedy: remedies.write, httpStatus: error.httpStatus });
}
