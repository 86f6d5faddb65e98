/** One pass of a restore: it reads what the destination has, and writes what that lacks, in order. */
import { hasCode, PackvaultError } from "../../../base/errors.ts";
import { count, printable } from "../../../base/text.ts";
import type { Feature, RepositoryWriter } from "../../forges/admin/metadata/writer.ts";
import type { RestoreContext } from "./context.ts";
import type { Entry } from "./entries.ts";
import { ItemsRestore } from "./items.ts";
import { isRefusal } from "./tally.ts";
import { Lists } from "./lists.ts";
import { restoreProtections } from "./protections.ts";
import { restoreReleases } from "./releases.ts";
import { type Survey, survey } from "./survey.ts";

const featureNames: Record<Feature, string> = {
  issues: "issues",
  pulls: "pull requests",
  releases: "releases",
};

type Described = Awaited<ReturnType<RepositoryWriter["describe"]>>;

/** `entries` are the archived items. Throws after a failure that is temporary, or that concerns every request. */
export async function restorePass(context: RestoreContext, entries: Map<string, Entry>): Promise<void> {
  const { archived, writer, receiver, tally, forge } = context;
  tally.startPass();
  noteWhatSnapshotLacks(context);
  let described = await writer.describe();
  let hasStopped = false;
  // A token may have the right to one kind of thing and not to another.
  const stage = <T>(what: string, work: () => Promise<T>): Promise<T | undefined> =>
    work().catch((error: unknown) => {
      const isDenied = hasCode(error, "auth") && error.httpStatus === 403;
      if (!isDenied && !isRefusal(error)) throw error;
      hasStopped = true;
      return tally.gap(
        "failed",
        what,
        `${error.problem}${isDenied ? `. The token needs ${forge.rights}` : ""}`,
      );
    });

  let places: Survey["places"] | undefined;
  await stage("issues and pull requests", async () => {
    const hasLists =
      (await archived.members("labels")).length + (await archived.members("milestones")).length > 0;
    if (entries.size === 0 && !hasLists) return;
    let found = await survey(context, entries, described.features);
    const isAbsent = ({ key }: Entry): boolean => !found.places.has(key);
    const absent = [...entries.values()].filter(isAbsent);
    const needed = new Set(absent.flatMap(featuresFor));
    if (!described.features.pulls && needed.size === 0) needed.add("issues");
    const before = described;
    described = await turnOn(context, described, [...needed]);
    const { features, choosesNumbers } = described;
    if (described !== before) found = await survey(context, entries, features);
    if (!features.issues && !features.pulls) return;
    places = found.places;

    const due = absent.filter(
      (entry) => isAbsent(entry) && featuresFor(entry).every((each) => features[each]),
    );
    if (due.length > 0 && !context.dryRun)
      context.report({
        kind: "notice",
        message: `Restoring ${count(due.length, "issue or pull request", "issues and pull requests")}`,
      });
    const lists = await Lists.restore(context);
    if (due.length > 0 && receiver.hasBranches) await writer.waitForPush?.();
    const items = new ItemsRestore(context, lists, entries, new Set(due), { ...found, choosesNumbers });
    await items.run();
  });

  await stage("releases", async () => {
    const stored = await archived.members("releases");
    if (stored.length === 0 || !(await turnOn(context, described, ["releases"])).features.releases) return;
    const referring = context.references.given(({ key }) => places?.get(key));
    await restoreReleases(context, stored, referring);
  });

  // A rule could keep a second run from pushing what is still missing.
  const obstacle = !receiver.hasAllRefs
    ? "a branch or tag did not arrive"
    : hasStopped
      ? "the rest is unfinished"
      : "";
  await stage("branch protections", () =>
    restoreProtections(context, obstacle ? `it goes on last, and ${obstacle}` : undefined),
  );
}

/** The archived repository itself is taken to have what the snapshot lacks, so there it is no gap. */
function noteWhatSnapshotLacks({ archived, receiver, tally }: RestoreContext): void {
  const { complete, lacks } = archived.about;
  const note = (what: string, reason: string): void =>
    receiver.isOriginal
      ? archived.archive.warn(printable(`The snapshot may lack ${what}: ${reason}`))
      : tally.gap("missing", what, reason);
  if (!complete) note("some items", "not all had been read when the snapshot was made");
  for (const list of lacks) note(list, "they could not be read when the snapshot was made");
}

/** A pull request may have to become an issue. */
function featuresFor({ isPull }: Entry): Feature[] {
  return isPull ? ["issues", "pulls"] : ["issues"];
}

/**
 * Turns on those of `needed` that are off. In the archived repository itself they stay off, since that hides what it has
 * on purpose. Returns `described` itself if nothing has changed.
 */
async function turnOn(context: RestoreContext, described: Described, needed: Feature[]): Promise<Described> {
  const { writer, receiver, tally, report, dryRun } = context;
  const off = needed.filter((feature) => !described.features[feature]);
  for (const feature of off) {
    const name = featureNames[feature];
    if (receiver.isOriginal)
      tally.gap(
        "withheld",
        name,
        "they are turned off. Turn them on and run this again, or add --no-metadata",
      );
    else {
      await writer.setFeature(feature, true);
      report({ kind: "notice", message: `${dryRun ? "Would turn" : "Turned"} on the repository's ${name}` });
    }
  }
  if (off.length === 0 || receiver.isOriginal) return described;
  const now = await writer.describe();
  const ignored = off.find((feature) => !now.features[feature]);
  if (ignored) throw new PackvaultError("server", `the forge did not turn on ${featureNames[ignored]}`);
  return now;
}
