/** A repository on a stand-in whose git data is archived, and ways to archive its issues and to read them with git. */
import { join } from "node:path";
import { metadataKeyOf } from "../../../../lib/archive/log/location.ts";
import { findArchive } from "../../../../lib/archive/log/names.ts";
import { restore } from "../../../../lib/archive/restore.ts";
import { resolveTarget } from "../../../../lib/fleet/credentials/target.ts";
import { sync } from "../../../../lib/fleet/jobs/sync.ts";
import { archiveMetadata } from "../../../../lib/fleet/metadata/run.ts";
import { parseRepository } from "../../../../lib/remote/repository.ts";
import { openStore } from "../../../../lib/store/open.ts";
import { git } from "../../../support/git.ts";
import { tempDir } from "../../../support/temp.ts";
import { startIssueForge } from "../issue-forge.ts";
import { settingsOf } from "../settings.ts";

/** The repository acme/web has the branches main and topic, and the tag v1. */
export async function archivedOn(kind: "github" | "gitlab") {
  const forge = await startIssueForge(kind);
  const hosted = forge.create("acme/web");
  hosted.git.git("tag", "v1");
  hosted.git.git("branch", "topic");
  hosted.git.commit({ ref: "refs/heads/topic", message: "A change" });
  const source = { url: `${forge.origin}/acme`, token: forge.reader, forge: kind };
  const options = { store: await openStore(tempDir()), retryDelayMs: 1 };
  await sync(await settingsOf({ sources: [source] }), options);
  const settings = await settingsOf({ sources: [{ ...source, metadata: true }] });
  const url = forge.url("acme/web");
  return {
    ...{ forge, hosted, tracker: hosted.tracker, url, options, settings },
    archive: (more = {}) => archiveMetadata(resolveTarget(settings, url), settings, { ...options, ...more }),
    /** Returns the latest snapshot's paths, and a way to read each. */
    async stored() {
      const dir = join(tempDir(), "metadata.git");
      await restore(
        { key: metadataKeyOf(await findArchive(options.store, parseRepository(url))) },
        dir,
        options,
      );
      const read = (path: string) => git(dir, ["show", `main:${path}`]);
      const paths = git(dir, ["ls-tree", "-r", "--name-only", "main"]).split("\n");
      return { dir, paths, read, json: (path: string) => JSON.parse(read(path)) };
    },
  };
}
