/**
 * The list of supported forges. To add one:
 *
 * 1. Implement `Forge` (forge.ts) in a new file in this folder. bitbucket.ts is a short example. Three methods read
 *    its webhooks (signature.ts has helpers), and four sign in and list an owner's repositories (json.ts has helpers).
 *    `pushHistory` and `lookup` are optional. For a restore to create repositories there, add a `ForgeAdmin` in
 *    admin/, and list it in restore/destination.ts.
 * 2. Add its name to `forgeNames` in forge.ts, and the object to `forges` below.
 * 3. If it has a well-known host, add that to `forgeHosts` in config/source-spec.ts. If it keeps wikis at
 *    `<repository>.wiki.git`, add its name to `forgesWithWikis` in discovery/list-repositories.ts.
 * 4. Add the name to docs/packvault.schema.json and docs/configuration.md, and describe the forge in docs/forges.md.
 * 5. For the tests, add its webhooks to test/fleet/support/deliveries.ts, and its API to fake-forge.ts beside it.
 *
 * Fetching needs no code for a forge, since all of them speak git's protocol.
 */
import { azure } from "./azure.ts";
import { bitbucket } from "./bitbucket.ts";
import { bitbucketServer } from "./bitbucket-server.ts";
import type { Forge, ForgeName } from "./forge.ts";
import { gitea } from "./gitea.ts";
import { github } from "./github.ts";
import { gitlab } from "./gitlab.ts";

/**
 * In the order that they are tried. Gitea also sends GitHub's headers, so it comes before GitHub. Bitbucket Data
 * Center shares a header with Bitbucket Cloud, and Azure DevOps claims any request with an Authorization header.
 */
export const forges: readonly Forge[] = [gitea, gitlab, github, bitbucketServer, bitbucket, azure];

export function forgeNamed(name: ForgeName | "git" | undefined): Forge | undefined {
  return forges.find((forge) => forge.name === name);
}
