/** Creates repositories on GitHub, and organisations on GitHub Enterprise Server. */
import { PackvaultError } from "../../../base/errors.ts";
import { printable } from "../../../base/text.ts";
import { apiPathOf, urlOf } from "../forge.ts";
import { textAt } from "../json.ts";
import { type AdminApi, fitTopics, type ForgeAdmin, hasValues, ignoreNotFound, nameOf } from "./admin.ts";

const maxDescriptionLength = 350;

async function ownLogin(api: AdminApi): Promise<string | undefined> {
  return textAt(await api.get("/user"), "login");
}

export const githubAdmin: ForgeAdmin = {
  hasSubgroups: false,
  rights: "the scopes repo and workflow, or write access to administration, contents and workflows",

  fit: ({ description, topics, ...rest }) => ({
    ...rest,
    description:
      description && [...description.replace(/\p{Cc}+/gu, " ")].slice(0, maxDescriptionLength).join(""),
    topics: fitTopics(topics, /[^a-z0-9-]+/g, { topics: 20, length: 50 }),
  }),
  async findOwner(api, owner) {
    const name = encodeURIComponent(nameOf(owner));
    if (await api.get(`/orgs/${name}`).catch(ignoreNotFound)) return { isUser: false, isPublic: true };
    const user = await api.get(`/users/${name}`).catch(ignoreNotFound);
    return user ? { isUser: textAt(user, "type") !== "Organization", isPublic: true } : undefined;
  },
  async createOwner(api, owner) {
    if (!api.base.endsWith("/api/v3"))
      throw new PackvaultError(
        "unsupported",
        "only GitHub Enterprise Server creates an organisation through its API",
      );
    await api.send("POST", "/admin/organizations", { login: nameOf(owner), admin: await ownLogin(api) });
  },
  async create(api, { path, owner, settings: { visibility, description } }) {
    const name = nameOf(path.owner);
    // `/user/repos` would put the repository under the token's own user.
    if (owner.isUser && (await ownLogin(api))?.toLowerCase() !== name.toLowerCase())
      throw new PackvaultError(
        "auth",
        `only a token of ${printable(name)} may create that user's repositories`,
      );
    await api.send("POST", owner.isUser ? "/user/repos" : `/orgs/${encodeURIComponent(name)}/repos`, {
      name: path.name,
      private: visibility !== "public",
      ...(visibility === "internal" && { visibility }),
      description,
    });
  },
  async update(api, repository, { visibility, description, topics, defaultBranch, archived }) {
    const path = apiPathOf(repository);
    if (topics) await api.send("PUT", `${path}/topics`, { names: topics });
    const access =
      visibility === "internal" ? { visibility } : { private: visibility && visibility === "private" };
    const fields = { ...access, description, default_branch: defaultBranch, archived };
    if (hasValues(fields)) await api.send("PATCH", path, fields);
  },
  async enableWiki(api, repository) {
    await api.send("PATCH", apiPathOf(repository), { has_wiki: true });
  },
  async startWiki(_api, { owner, name }) {
    throw new PackvaultError("unsupported", "GitHub takes no push to a wiki until it has a page", {
      remedy: `Save any page at ${printable(urlOf(owner.origin, [...owner.segments, name, "wiki"]))}, and run this again.`,
    });
  },
};
