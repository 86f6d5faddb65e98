/** The forges whose issues and releases can be restored, from an archive of any of them. */
import type { ForgeName } from "../../forge.ts";
import type { MetadataConverter } from "./converter.ts";
import { giteaConverter } from "./gitea-converter.ts";
import { giteaWriter } from "./gitea-writer.ts";
import { githubConverter } from "./github-converter.ts";
import { githubWriter } from "./github-writer.ts";
import { gitlabConverter } from "./gitlab-converter.ts";
import { gitlabWriter } from "./gitlab-writer.ts";
import type { ForgeWriter } from "./writer.ts";

export const converters: Partial<Record<ForgeName, MetadataConverter>> = {
  gitea: giteaConverter,
  github: githubConverter,
  gitlab: gitlabConverter,
};

export const writers: Partial<Record<ForgeName, ForgeWriter>> = {
  gitea: giteaWriter,
  github: githubWriter,
  gitlab: gitlabWriter,
};
