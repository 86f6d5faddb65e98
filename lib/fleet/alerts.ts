import type { ArchiveResult, RefChange, VerifyResult } from "../archive/results.ts";
import { count, printable } from "../base/text.ts";

/** Something that a person should look at now. A CloudWatch alarm cannot say where, so these do. */
export interface Alert {
  kind: "rewrite" | "mass-deletion" | "damage";
  repository: string;
  /** One line. */
  summary: string;
  advice: string;
}

const manyRefs = 20;
const fewRefs = 3;

type Changed = Pick<ArchiveResult, "repository" | "previousSnapshot" | "changes" | "head" | "shallow"> & {
  /** How many the snapshot still has. */
  branchesAndTags: number;
};

/** Forges make and delete the other refs by themselves, often thousands of them. */
export function isBranchOrTag(ref: string): boolean {
  return /^refs\/(heads|tags)\//.test(ref);
}

/** The changes in a snapshot that may have cost the source some history. */
export function alertsOf(result: Changed, store: string): Alert[] {
  const { repository, previousSnapshot, head } = result;
  const changes = result.changes.filter(({ excluded }) => !excluded);
  if (previousSnapshot === null) return [];
  const defaultBranch = head && "target" in head ? head.target : undefined;
  // A shallow archive cannot tell a forced update from one that outran its depth.
  const isRewrite = ({ ref, kind }: RefChange): boolean =>
    ref === defaultBranch
      ? kind === "deleted" || (kind === "forced" && result.shallow === 0)
      : kind === "forced" && ref.startsWith("refs/tags/");
  const rewritten = changes.filter(isRewrite);
  const deleted = changes.filter(({ ref, kind }) => kind === "deleted" && isBranchOrTag(ref));
  const isMass = deleted.length >= manyRefs || deleted.length >= Math.max(fewRefs, result.branchesAndTags);

  const alert = (kind: Alert["kind"], verb: string, found: RefChange[]): Alert => ({
    kind,
    repository,
    summary: `${count(found.length, "ref")} ${verb} (${some(found.map(({ ref }) => ref))}). The last good snapshot is ${previousSnapshot}.`,
    advice: `Nothing is lost from the archive. To get that state back:\n  packvault restore ${quoted(repository)} restored.git --at ${previousSnapshot} --store ${quoted(store)}`,
  });
  return [
    ...(rewritten.length > 0 ? [alert("rewrite", "rewritten", rewritten)] : []),
    ...(isMass ? [alert("mass-deletion", "deleted at once", deleted)] : []),
  ];
}

export function damageAlert(
  {
    repository,
    problems,
    brokenSnapshots,
  }: Pick<VerifyResult, "repository" | "problems" | "brokenSnapshots">,
  store: string,
): Alert {
  const broken =
    brokenSnapshots.length > 0 ? ` Snapshots affected: ${some(brokenSnapshots.map(String))}.` : "";
  return {
    kind: "damage",
    repository,
    summary: `The archive is damaged: ${some(problems.map(({ message }) => message))}.${broken}`,
    advice: `While the source still has the data, this mends it:\n  packvault repair ${quoted(repository)} --store ${quoted(store)}`,
  };
}

function some(items: string[]): string {
  const shown = items.slice(0, 5).map((item) => printable(item, 300));
  return shown.join(", ") + (items.length > shown.length ? ` and ${items.length - shown.length} more` : "");
}

/** People paste these commands into a shell. */
function quoted(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${printable(text).replaceAll("'", "'\\''")}'`;
}

/** Sends an alert to the alarm topic, if there is one. */
export async function publishAlert(alert: Alert, topic: string | undefined): Promise<void> {
  if (!topic) return;
  const { publish } = await import("./aws/topic.ts");
  const repository = printable(alert.repository);
  await publish(
    topic,
    `packvault: ${alert.kind} in ${repository}`,
    `${repository}\n\n${alert.summary}\n\n${alert.advice}`,
  );
}
