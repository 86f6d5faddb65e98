/** Creates organisations, repositories and wikis on Gitea and Forgejo. */
import { apiPathOf } from "../forge.ts";
import { textAt, valueAt } from "../json.ts";
import { fitTopics, type ForgeAdmin, hasValues, ignoreNotFound, nameOf } from "./admin.ts";

export const giteaAdmin: ForgeAdmin = {
  hasSubgroups: false,
  rights: "the scopes write:repository and write:organization, and for a user's own repositories write:user",

  fit({ visibility, topics, ...rest }, owner) {
    // Gitea has only a private flag. Without it, a repository is as visible as its owner.
    const open = owner.isPublic ? (visibility === "public" ? "public" : "private") : "internal";
    return {
      ...rest,
      visibility: visibility === "private" ? visibility : visibility && open,
      topics: fitTopics(topics, /[^a-z0-9.-]+/g, { topics: 25, length: 35 }),
    };
  },
  async findOwner(api, owner) {
    const name = encodeURIComponent(nameOf(owner));
    const organisation = await api.get(`/orgs/${name}`).catch(ignoreNotFound);
    const found = organisation ?? (await api.get(`/users/${name}`).catch(ignoreNotFound));
    // The name of an owner that was renamed redirects.
    const given = textAt(found, "username") ?? nameOf(owner);
    if (!found || given.toLowerCase() !== nameOf(owner).toLowerCase()) return undefined;
    return {
      isUser: !organisation,
      isPublic: !/^(limited|private)$/.test(textAt(found, "visibility") ?? ""),
    };
  },
  async createOwner(api, owner, visibility) {
    await api.send("POST", "/orgs", {
      username: nameOf(owner),
      visibility: visibility === "public" ? "public" : "private",
    });
  },
  async create(api, { path, owner, settings, objectFormat }) {
    const name = nameOf(path.owner);
    const isOwn =
      owner.isUser && textAt(await api.get("/user"), "login")?.toLowerCase() === name.toLowerCase();
    const ownerPath = isOwn
      ? "/user"
      : `${owner.isUser ? "/admin/users" : "/orgs"}/${encodeURIComponent(name)}`;
    await api.send("POST", `${ownerPath}/repos`, {
      name: path.name,
      private: settings.visibility === "private",
      description: settings.description,
      default_branch: settings.defaultBranch,
      object_format_name: objectFormat,
    });
  },
  async update(api, repository, { visibility, description, topics, defaultBranch, archived }) {
    const path = apiPathOf(repository);
    if (topics) await api.send("PUT", `${path}/topics`, { topics });
    const fields = {
      private: visibility && visibility === "private",
      description,
      default_branch: defaultBranch,
      archived,
    };
    if (hasValues(fields)) await api.send("PATCH", path, fields);
  },
  async enableWiki(api, repository) {
    if (valueAt(await api.get(apiPathOf(repository)), "external_wiki")) return;
    await api.send("PATCH", apiPathOf(repository), { has_wiki: true });
  },
  // Over HTTP, Gitea takes no push to a wiki until it has a page.
  async startWiki(api, repository, message) {
    const page = { title: "Home", content_base64: Buffer.from(message).toString("base64"), message };
    await api.send("POST", `${apiPathOf(repository)}/wiki/new`, page);
  },
};
