/** Builds a target: a source with its settings and credentials, ready to run. */
import type { CommonOptions, FetchOptions, SourceOptions } from "../../archive/open/options.ts";
import type { Limits } from "../../base/limits.ts";
import type { CredentialSource } from "../../remote/remote.ts";
import { parseRepository, type Repository } from "../../remote/repository.ts";
import { specFor } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import { originOf, specAt, type SourceSpec } from "../config/source-spec.ts";
import { forgeNamed } from "../forges/registry.ts";
import { loginOf } from "./login.ts";

/** The caller's options for reaching sources. Its `credentials` are used where a source spec has no token. */
export type Access = SourceOptions & Pick<CommonOptions, "report" | "signal">;

/** A source, with the options that the settings give it. `options` can be passed to `archive`. */
export interface Target {
  repository: Repository;
  /** The source spec that the repository falls under, if any. */
  spec?: SourceSpec;
  options: Access & FetchOptions & { limits: Limits; maxScratchBytes?: number };
}

/**
 * Applies the narrowest source spec that selects a repository, or else the narrowest that it falls under, or else
 * the defaults. No secret is read until a request needs it.
 */
export function resolveTarget(settings: Settings, name: string | Repository, access: Access = {}): Target {
  const repository = typeof name === "string" ? parseRepository(name) : name;
  const spec = specFor(settings.sources, repository);
  const values = spec ?? specAt(repository, settings.defaults);
  // A repository under no spec still gets the token of a spec on the same origin.
  const specWithToken =
    spec ??
    settings.sources.find(({ token, address }) => token && originOf(address) === originOf(repository));
  const {
    refspecs,
    all,
    depth,
    deepenRelative,
    shallowSince,
    shallowExclude,
    thin,
    includeTag,
    strict,
    lfs,
  } = values;
  return {
    repository,
    spec,
    options: {
      ...access,
      ...{ all, depth, deepenRelative, shallowSince, thin, includeTag, strict, lfs },
      refspecs: refspecs?.length ? refspecs : undefined,
      shallowExclude: shallowExclude?.length ? shallowExclude : undefined,
      maxPackBytes: values.maxPackSize ?? settings.maxPackBytes,
      maxScratchBytes: settings.maxScratchBytes,
      limits: settings.limits,
      credentials: credentialsOf(specWithToken ?? values, settings, access),
    },
  };
}

/** Returns the credentials for git's requests. The spec's token goes only to the spec's own origin. */
function credentialsOf(spec: SourceSpec, { env }: Settings, access: Access): CredentialSource | undefined {
  if (spec.token === undefined) return access.credentials;
  const origin = originOf(spec.address);
  // Bitbucket Data Center takes a project's token only as a bearer token. Other servers have /scm/ in their paths
  // too, so Basic authentication follows if the bearer token is rejected.
  let triesBearer = spec.forge === "bitbucket-server";
  let lastToken: string | undefined;
  return async (url, rejected) => {
    if (url.origin !== origin) return access.credentials?.(url, rejected);
    const login = (await loginOf(spec, env, access, rejected))!;
    if (rejected && login.token === lastToken) triesBearer = false;
    lastToken = login.token;
    // GitHub, GitLab, Gitea and Azure DevOps take any user name with a token.
    const username = forgeNamed(spec.forge)?.gitUsername(login) ?? login.username ?? "x-access-token";
    return { username, password: login.token, ...(triesBearer && !login.username && { isBearer: true }) };
  };
}
