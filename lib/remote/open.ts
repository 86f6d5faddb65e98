/**
 * Opens a source repository as a `Remote`, choosing the transport that its address needs.
 *
 * To add a transport, implement `Transport` (transport.ts), teach `parseRepository` its addresses (repository.ts)
 * and choose it in `openRemote`. Then say where its LFS objects are, in `openLfs` and `findEndpoint`.
 */
import type { Oid } from "../git/object-id.ts";
import { credentialsFor } from "./credentials/lookup.ts";
import { DumbServerError, HttpTransport } from "./http-transport.ts";
import type { Refs } from "../git/refs.ts";
import { HttpClient } from "./http/client.ts";
import type { FetchRequest, FetchResponse, Listing, Remote, RemoteOptions } from "./remote.ts";
import { assertMaySpawn, type Repository } from "./repository.ts";
import { SmartRemote } from "./smart.ts";

/** Returns a `Remote` for the repository, which the caller must close. Nothing is sent until the first `list`. */
export async function openRemote(repository: Repository, options: RemoteOptions = {}): Promise<Remote> {
  if (repository.transport === "http") return new HttpRemote(repository, options);
  assertMaySpawn(repository, options);
  const { ProcessTransport } = await import("./process-transport.ts");
  return new SmartRemote(new ProcessTransport(repository, options), options);
}

/** A source over HTTP. Uses the smart protocol, or the dumb one if the last `list` found a plain file server. */
class HttpRemote implements Remote {
  private readonly http: HttpClient;
  private readonly transport: HttpTransport;
  private readonly smart: SmartRemote;
  private current: Pick<Remote, "common" | "fetch">;

  constructor(
    repository: Repository,
    private readonly options: RemoteOptions,
  ) {
    this.http = new HttpClient({ ...options, credentials: credentialsFor(repository, options) });
    this.transport = new HttpTransport(repository.url, this.http, options);
    this.current = this.smart = new SmartRemote(this.transport, options);
  }

  async list(prefixes?: readonly string[], known?: Refs): Promise<Listing> {
    try {
      this.current = this.smart;
      return await this.smart.list(prefixes, known);
    } catch (error) {
      if (!(error instanceof DumbServerError)) throw error;
      const { DumbRemote } = await import("./dumb/remote.ts");
      const dumb = await DumbRemote.open(this.transport.base, error.infoRefs, this.http, this.options);
      this.current = dumb;
      return dumb.listing;
    }
  }

  common(wants: readonly Oid[], haves: readonly Oid[]): Promise<Set<Oid> | undefined> {
    return this.current.common(wants, haves);
  }

  fetch(request: FetchRequest): Promise<FetchResponse> {
    return this.current.fetch(request);
  }

  close(): Promise<void> {
    return this.smart.close();
  }
}
