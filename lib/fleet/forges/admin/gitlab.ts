/** Creates groups and projects on GitLab. */
import { namespace, projectPath } from "../gitlab.ts";
import { textAt, valueAt } from "../json.ts";
import { type ForgeAdmin, hasValues, ignoreNotFound } from "./admin.ts";

const maxDescriptionLength = 2000;

export const gitlabAdmin: ForgeAdmin = {
  hasSubgroups: true,
  rights: "the scope api, and the Maintainer role or higher",

  // The server refuses a project that is more visible than its group, and the caller then asks for a private one.
  fit: ({ description, ...rest }) => ({ ...rest, description: description?.slice(0, maxDescriptionLength) }),
  async findOwner(api, owner) {
    const path = namespace(api, owner);
    const group = await api.get(`/groups/${path}`).catch(ignoreNotFound);
    const found = group ?? (await api.get(`/namespaces/${path}`).catch(ignoreNotFound));
    // The path of a group that was renamed may still answer.
    const given = textAt(found, "full_path") ?? decodeURIComponent(path);
    if (!found || given.toLowerCase() !== decodeURIComponent(path).toLowerCase()) return undefined;
    return {
      id: valueAt(found, "id"),
      isUser: !group,
      isPublic: (textAt(found, "visibility") ?? "public") === "public",
    };
  },
  async createOwner(api, { segments }, visibility, parent) {
    const name = segments.at(-1)!;
    const allowed = parent && !parent.isPublic ? "private" : visibility;
    await api.send("POST", "/groups", { name, path: name, parent_id: parent?.id, visibility: allowed });
  },
  async create(api, { path, owner, settings: { visibility, description, topics }, objectFormat }) {
    await api.send("POST", "/projects", {
      name: path.name,
      path: path.name,
      namespace_id: owner.id,
      ...{ visibility, description, topics },
      ...(objectFormat !== "sha1" && { repository_object_format: objectFormat }),
    });
  },
  async update(api, repository, { visibility, description, topics, defaultBranch, archived }) {
    const path = projectPath(api, repository);
    const fields = { visibility, description, topics, default_branch: defaultBranch };
    if (hasValues(fields)) await api.send("PUT", path, fields);
    if (archived !== undefined) await api.send("POST", `${path}/${archived ? "archive" : "unarchive"}`, {});
  },
  async enableWiki(api, repository) {
    await api.send("PUT", projectPath(api, repository), { wiki_access_level: "enabled" });
  },
  // GitLab creates a wiki's repository with the project.
  startWiki: async () => {},
};
