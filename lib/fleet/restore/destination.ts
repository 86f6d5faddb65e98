/** Opens the place that a restore pushes to: finds its credentials, and its forge's API if it has one. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { isLoopback } from "../../remote/http/loopback.ts";
import { parseRepository, type Repository, typedCredentials } from "../../remote/repository.ts";
import { matchesOf } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { isCodeCommit, originOf, type SourceSpec, specAt } from "../config/source-spec.ts";
import { loginOf } from "../credentials/login.ts";
import { type Access, resolveTarget, type Target } from "../credentials/target.ts";
import type { AdminApi, ForgeAdmin } from "../forges/admin/admin.ts";
import { giteaAdmin } from "../forges/admin/gitea.ts";
import { githubAdmin } from "../forges/admin/github.ts";
import { gitlabAdmin } from "../forges/admin/gitlab.ts";
import { ApiClient } from "../forges/api.ts";
import type { Forge, ForgeName, Owner } from "../forges/forge.ts";
import { forges } from "../forges/registry.ts";
import { Host } from "./host.ts";

const admins: Partial<Record<ForgeName, ForgeAdmin>> = {
  gitea: giteaAdmin,
  gitlab: gitlabAdmin,
  github: githubAdmin,
};

export interface RestoreDestination {
  /** The URL that was given. */
  address: Repository;
  /** The forge that the settings or the URL name. */
  forgeName: SourceSpec["forge"];
  /** Absent for a plain git server, a forge whose API is not used, or without a token. Only a push is possible then. */
  host?: Host;
  /** Returns the target for a URL at the destination, with the credentials that may write. */
  targetOf(url: string): Target;
}

/** `url` is an owner's, or with `isRepository` a repository's. The caller must close the `host`. */
export async function openDestination(
  url: string,
  isRepository: boolean,
  settings: Settings,
  access: Access,
): Promise<RestoreDestination> {
  const address = parseRepository(url);
  const spec = writingSpec(address, settings);
  const targetOf = (name: string): Target => {
    const repository = name === address.url ? address : parseRepository(name);
    // A repository's own spec still says what of it to archive.
    const { spec: own } = resolveTarget(settings, repository);
    const { token, username, appId, installationId, forge, api } = spec;
    const login = { token, username, appId, installationId, forge, api };
    const writing: SourceSpec = {
      ...(own ?? settings.defaults),
      ...login,
      address: repository,
      shape: "repository",
    };
    return resolveTarget({ ...settings, sources: [writing] }, repository, access);
  };
  const owner = {
    origin: originOf(address),
    segments: address.segments.slice(0, isRepository ? -1 : undefined),
  };
  const host = canUseApi(spec, owner) ? await findHost(spec, owner, settings, access) : undefined;
  return { address, forgeName: spec.forge, host, targetOf };
}

/**
 * Returns the spec to write with. Its token is the first of: the URL's password, PACKVAULT_PUSH_TOKEN, and that of a
 * source spec on the same server. Its address is the destination's, so the token goes nowhere else.
 */
function writingSpec(address: Repository, { sources, defaults, pushToken }: Settings): SourceSpec {
  const configured =
    matchesOf(sources, address)[0]?.spec ??
    sources.find((spec) => spec.token && originOf(spec.address) === originOf(address)) ??
    sources.find((spec) => originOf(spec.address) === originOf(address));
  const { token, username, appId, installationId, forge, api } =
    configured ?? (sources.length > 0 ? {} : defaults);
  const typed = typedCredentials(address);
  const login = typed?.password
    ? { username: typed.username, token: typed.password }
    : pushToken
      ? { username, token: pushToken }
      : { token, username, appId, installationId };
  // An API that the defaults name may be another server's.
  const ownApi = configured || (api && new URL(api).hostname === address.host) ? api : undefined;
  return specAt(address, { ...login, forge, api: ownApi });
}

function canUseApi({ address, token }: SourceSpec, { segments }: Owner): boolean {
  if (address.transport !== "http" || isCodeCommit(address) || token === undefined) return false;
  const url = new URL(address.url);
  return segments.length > 0 && (url.protocol === "https:" || isLoopback(url));
}

/** Returns the forge that the spec names, or else the first whose API answers. */
async function findHost(
  spec: SourceSpec,
  owner: Owner,
  settings: Settings,
  access: Access,
): Promise<Host | undefined> {
  let refusal: PackvaultError | undefined;
  for (const forge of forges.filter(({ name }) => admins[name] && name === (spec.forge ?? name))) {
    const base = spec.api ?? forge.apiBase(owner);
    if (!base) continue;
    const authorize = async (refused: boolean): Promise<string> =>
      forge.authorization((await loginOf(spec, settings.env, access, refused))!);
    const client = new ApiClient(base, authorize, { ...access, limits: settings.limits });
    const api: AdminApi = {
      base,
      get: async (path) => (await client.request(base + path)).body,
      send: async (method, path, body) => (await client.request(base + path, method, body)).body,
    };
    const host = new Host(forge, admins[forge.name]!, api, () => client.close());
    try {
      if (spec.forge || (await answers(forge, api, owner))) return host;
    } catch (error) {
      host.close();
      if (!hasCode(error, "auth")) throw error;
      refusal ??= error;
    }
    host.close();
  }
  // A plain git server that wants a password refuses every path, so only the push can tell if the token is wrong.
  if (refusal)
    access.report?.({
      kind: "detail",
      message: `${printable(owner.origin)} gives no API: ${refusal.message}`,
    });
  return undefined;
}

/** Whether the server has this forge's API. A token may lack the right to any one path, so several are tried. */
async function answers({ name }: Forge, api: AdminApi, owner: Owner): Promise<boolean> {
  const questions = [
    () => api.get(name === "github" ? "/meta" : "/version"),
    () => api.get("/user"),
    () => admins[name]!.findOwner(api, owner),
  ];
  for (const ask of questions) {
    const answer = await ask().catch((error: unknown) => {
      const isNo = hasCode(error, "not-found", "auth", "protocol", "server") && !error.retryable;
      if (!isNo || error.httpStatus === 401) throw error;
    });
    if (typeof answer === "object" && answer !== null) return true;
  }
  return false;
}
