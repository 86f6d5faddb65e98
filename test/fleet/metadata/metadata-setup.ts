/** Adds to `archivedOn` what the tests of runs share: a busy repository, and the tree that a first run would give. */
import { metadataKeyOf } from "../../../lib/archive/log/location.ts";
import { findArchive } from "../../../lib/archive/log/names.ts";
import { verify } from "../../../lib/archive/verify.ts";
import { sync } from "../../../lib/fleet/jobs/sync.ts";
import { openStore } from "../../../lib/store/open.ts";
import { fsck, git } from "../../support/git.ts";
import { tempDir } from "../../support/temp.ts";
import { archivedOn } from "../support/issues/archived.ts";

export const weekMs = 7 * 24 * 3600_000;

export async function metadataOn(kind: "github" | "gitlab" = "github") {
  const setup = await archivedOn(kind);
  const { tracker, options, settings, url } = setup;
  const key = metadataKeyOf(await findArchive(options.store, url));
  const dir = options.store.at(key).location;
  return {
    ...setup,
    key,
    /** The archive's own folder, which stock git reads. */
    dir,
    paths: () => git(dir, ["ls-tree", "-r", "--name-only", "main"]).split("\n"),
    /** Adds one of each kind of thing. */
    fill() {
      const [label, milestone] = [tracker.addLabel(), tracker.addMilestone()];
      const body = `See ![it](${tracker.attach("shot.png", "pixels")})`;
      const issue = tracker.addIssue({ labels: [label], milestone, body });
      const comment = tracker.addComment(issue, { body: "First wording" });
      const other = tracker.addIssue({ state: "closed" });
      const pull = tracker.addPull();
      const reviewComment = tracker.addReviewComment(pull, { review: tracker.addReview(pull) });
      const release = tracker.addRelease({ files: { "app.zip": "zipped" } });
      return { label, issue, comment, other, pull, reviewComment, release, protection: tracker.protect() };
    },
    /** Checks that the archive is intact, and holds what a first run into an empty store gives now. */
    async expectCurrent() {
      const store = await openStore(tempDir());
      const plain = { ...settings, sources: settings.sources.map((spec) => ({ ...spec, metadata: false })) };
      await sync(plain, { store });
      const { location } = await setup.archive({ store });
      const listing = (at) => git(at, ["ls-tree", "-r", "main"]).split("\n");
      expect(listing(dir)).toEqual(listing(location));
      fsck(dir);
      expect(await verify({ key }, options)).toMatchObject({ problems: [], gaps: [] });
    },
  };
}
