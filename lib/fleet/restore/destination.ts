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
import type { ForgeAdmin } from "../forges/admin/admin.ts";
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

/**
 * `url` is an owner's, or with `isRepository` a repository's. `source` is the URL of one that is to be restored. The
 * caller must close the `host`.
 */
export async function openDestination(
  url: string,
  isRepository: boolean,
  settings: Settings,
  { source = url, ...access }: Access & { source?: string },
): Promise<RestoreDestination> {
  const address = parseRepository(url);
  const spec = writingSpec(address, settings);
  const isBackupToken =
    spec.token !== undefined && spec.token === settings.defaults.token && spec.token !== settings.pushToken;
  if (
    isBackupToken &&
    address.transport === "http" &&
    originOf(parseRepository(source)) !== originOf(address)
  ) {
    const message = `PACKVAULT_TOKEN goes to ${printable(originOf(address))}, since no source and no PACKVAULT_PUSH_TOKEN is set`;
    access.report?.({ kind: "warning", message });
  }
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

/** Returns the forge that the spec names, or else the first whose API answers. A token may be good for git alone. */
async function findHost(
  spec: SourceSpec,
  owner: Owner,
  settings: Settings,
  access: Access,
): Promise<Host | undefined> {
  const authorizationFor =
    (forge: Forge) =>
    async (refused: boolean): Promise<string> =>
      forge.authorization((await loginOf(spec, settings.env, access, refused))!);
  for (const forge of forges.filter(({ name }) => admins[name] && name === (spec.forge ?? name))) {
    const base = spec.api ?? forge.apiBase(owner);
    if (!base) continue;
    const client = new ApiClient(base, authorizationFor(forge), { ...access, limits: settings.limits });
    const host = new Host(forge, admins[forge.name]!, client);
    const refusal = await refusalOf(host, owner).catch((error: unknown) => {
      host.close();
      throw error;
    });
    if (!refusal || (spec.forge && refusal.code !== "auth")) return host;
    host.close();
    // A plain git server that wants a password refuses every path, so only a known forge is worth a warning.
    const message = `Only repositories that exist can be restored, without their settings, since ${refusal.problem}`;
    access.report?.({ kind: spec.forge ? "warning" : "detail", message });
  }
  return undefined;
}

/**
 * Returns why the server does not seem to have this forge's API, or undefined if it does. A token may lack the right to
 * any one path, so several are tried.
 */
async function refusalOf({ forge, admin, api }: Host, owner: Owner): Promise<PackvaultError | undefined> {
  const questions = [
    () => api.get(forge.name === "github" ? "/meta" : "/version"),
    () => api.get("/user"),
    () => admin.findOwner(api, owner),
  ];
  let refusal = new PackvaultError("not-found", `${printable(api.base)} does not answer`);
  for (const ask of questions) {
    try {
      const answer = await ask();
      if (typeof answer === "object" && answer !== null) return undefined;
    } catch (error) {
      if (!hasCode(error, "not-found", "auth", "protocol", "server") || error.retryable) throw error;
      if (error.code === "auth") refusal = error;
      // Repeating a wrong password can get an address banned.
      if (error.httpStatus === 401) break;
    }
  }
  return refusal;
}
