/** A stand-in forge with a store, and the fleet's operations on them. */
import { join } from "node:path";
import { restore } from "../../../lib/archive/restore.ts";
import { fleetStatus } from "../../../lib/fleet/health/status.ts";
import { timeline } from "../../../lib/fleet/health/timeline.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, refsOf } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { settingsOf } from "./settings.ts";
import { StatefulForge } from "./stateful-forge.ts";

const forges: StatefulForge[] = [];
afterEach(() => Promise.all(forges.splice(0).map((forge) => forge.close())));

export async function startForge(kind: "github" | "gitlab") {
  forges.push(await StatefulForge.start(kind));
  return forges.at(-1);
}

/** Returns a time that is after all that has happened, and before all that will. */
export async function moment() {
  const time = new Date();
  await new Promise((done) => setTimeout(done, 3));
  return time;
}

export async function fleetOn(kind: "github" | "gitlab" = "github", owners = ["acme"]) {
  const forge = await startForge(kind);
  const config = {
    sources: owners.map((owner) => ({ url: `${forge.origin}/${owner}`, token: forge.reader })),
  };
  const dir = tempDir();
  const warnings: string[] = [];
  const report = ({ kind, message }) => kind === "warning" && warnings.push(message);
  const options = { store: await openStore(dir), retryDelayMs: 1, report };
  const settings = await settingsOf(config);
  return {
    ...{ forge, config, dir, warnings, options, settings },
    sync: () => sync(settings, options),
    status: (more = {}) => fleetStatus(settings, { ...options, ...more }),
    events: async (more = {}) => (await timeline(undefined, { ...options, ...more })).events,
    /** Restores an archive, has git check it, and returns its refs and directory. */
    async restored(name, at?) {
      const gitDir = join(tempDir(), "restored.git");
      await restore(name, gitDir, { ...options, at });
      fsck(gitDir);
      return { gitDir, refs: refsOf(gitDir) };
    },
  };
}
