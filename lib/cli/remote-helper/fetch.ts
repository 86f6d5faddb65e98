/** Carries out git's `fetch` command. Nothing enters the repository until all of it has been read and checked. */
import type { OpenArchive } from "../../archive/open/open-archive.ts";
import { Scratch } from "../../archive/open/scratch.ts";
import { serveFetch } from "../../archive/serve/serve-fetch.ts";
import type { OpenSnapshot } from "../../archive/snapshots/open-snapshot.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Oid } from "../../git/object-id.ts";
import type { HelperConfig } from "./git-config.ts";
import { LfsStorage } from "./lfs.ts";
import { LocalRepository, readLayout } from "./local-repository.ts";
import type { HelperOptions } from "./options.ts";

export interface HelperContext {
  archive: OpenArchive;
  snapshot: OpenSnapshot;
  options: HelperOptions;
  config: HelperConfig;
}

/** Adds all that `wants` reach to the repository, and returns the answer for git. */
export async function fetchObjects(
  { archive, snapshot, options, config }: HelperContext,
  wants: Oid[],
): Promise<string> {
  const request = { ...options.requestFor(wants), exact: config.exact };
  if (options.isSet("filter"))
    archive.warn("--filter does not work with an archive, so every object is fetched");
  const layout = await readLayout();
  if (layout.format !== archive.format) {
    throw new PackvaultError(
      "usage",
      `the archive has ${archive.format} ids, and this repository ${printable(layout.format)}`,
      {
        remedy: `Clone it, or fetch into a repository made with git init --object-format=${archive.format}.`,
      },
    );
  }
  const receiver = await LocalRepository.open(layout);
  // Work among the repository's objects, so that a finished pack needs only a rename.
  const scratch = new Scratch(layout.objectsDir);
  try {
    await scratch.removeAbandoned();
    const { packs, pointers, shallow } = await serveFetch({ archive, snapshot, request, receiver }, scratch);
    const mayBeShallow =
      receiver.isEmpty ||
      receiver.shallow.size > 0 ||
      request.depth !== undefined ||
      options.isSet("update-shallow");
    if (shallow.added.length > 0 && !mayBeShallow) {
      throw new PackvaultError(
        "usage",
        "the archive is shallow, and this fetch would make the repository shallow",
        {
          remedy: "To allow that, use git fetch --update-shallow.",
        },
      );
    }
    await new LfsStorage(archive, config, layout.commonDir).add(pointers);
    archive.budget.signal.throwIfAborted();
    const keep = await receiver.addPacks(packs);
    await receiver.changeShallow(shallow);
    const isConnected = receiver.isEmpty && options.isSet("check-connectivity");
    return `${keep ? `lock ${keep}\n` : ""}${isConnected ? "connectivity-ok\n" : ""}\n`;
  } finally {
    receiver.close();
    await scratch.remove();
  }
}
