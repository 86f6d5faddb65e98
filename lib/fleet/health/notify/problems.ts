/**
 * Turns each new problem in the fleet into a notice, once. One write records both the problem and its notice, which
 * then moves to the outbox. So neither a kill nor a second process at work loses or repeats it.
 */
import { randomUUID } from "node:crypto";
import { type ArchiveStatus, damagedSince } from "../../../archive/log/status-file.ts";
import { printable, shellQuoted } from "../../../base/text.ts";
import type { Store } from "../../../store/store.ts";
import { type Inventory, type InventoryItem, urlOf } from "../../discovery/inventory.ts";
import type { NoticeState, SeenProblem } from "../../messages/stored.ts";
import { archiveNoun, damageAlert } from "../alerts.ts";
import { type FleetProblem, problemId, problemsOf, withRecords } from "../fleet-problems.ts";
import { listTexts, type NoticeContent, noticeText } from "./chat-text.ts";
import { type NoticeContext, warnOfFailure } from "./context.ts";
import { Outbox } from "./outbox.ts";
import { emptyState, readState, updateState } from "./state.ts";

/** What one sync, schedule or maintain has found. */
export interface Findings {
  damage: Damage[];
  problems?: FleetProblem[];
  /** The archives and source specs that were examined. Their other problems have cleared. */
  examined?: ReadonlySet<string>;
  /** When the examination began. A problem that was first seen later has not cleared. */
  startedMs?: number;
}

export interface Damage {
  /** The archive's key or, in the replica, its location. */
  subject: string;
  /** When it was first found. Damage that follows a repair has another time, and so is new. */
  since: string | undefined;
  content: NoticeContent;
}

/** More problems of one kind than this are sent as a list of names. */
const maxNamedSingly = 20;

/** Returns the damage that archives' `status.json` files record. */
export function damageIn(archives: { key: string; status?: ArchiveStatus }[], store: Store): Damage[] {
  return archives.flatMap(({ key, status }) => {
    const since = damagedSince(status);
    if (since === undefined) return [];
    const alert = damageAlert({ repository: "", problems: [], brokenSnapshots: [] }, store, { key, status });
    return {
      subject: key,
      since,
      content: { ...alert, summary: `The ${archiveNoun(key)} was found damaged at ${since}.` },
    };
  });
}

/** Returns the loss of a repository's archive as damage, if its metadata archive reveals one. */
function lossOf(item: InventoryItem, store: Store): Damage[] {
  if (!item.isLost) return [];
  const [own, metadata] = [item.key, item.metadata!.key].map((key) =>
    printable(store.at(key).location, 4000),
  );
  const content = {
    kind: "damage",
    repository: urlOf(item) ?? item.key,
    summary: "The archive was found missing from the store, while its metadata archive is there.",
    advice: `Its earlier snapshots are lost, unless a copy of ${own} can be put back. If it was removed on purpose, remove ${metadata} too.`,
  };
  // A lost original that the replica reveals has the key itself as its subject.
  return [
    {
      subject: `${item.key} is lost`,
      since: item.metadata!.status?.summary?.snapshotAt ?? undefined,
      content,
    },
  ];
}

/**
 * Returns what an inventory shows, and `ofMetadata`. `succeeded` has the keys of the archives that a run has since found
 * current.
 */
export function findingsOf(
  inventory: Inventory,
  { settings, store }: NoticeContext,
  startedMs: number,
  ofMetadata: FleetProblem[],
  succeeded: ReadonlySet<string> = new Set(),
): Findings {
  const { items, reports } = inventory;
  // Damage that makes runs fail has its own notice.
  const failedByDamage = new Set(
    items
      .filter(({ status }) => status?.lastError?.code === "damaged" && damagedSince(status))
      .map(({ key }) => key),
  );
  const problems = problemsOf(inventory, settings.staleAfterMs).problems.filter(
    ({ subject, kind }) => !succeeded.has(subject) && !(kind === "failing" && failedByDamage.has(subject)),
  );
  // An unlisted archive may belong to a source spec that this sync was not asked about.
  const known = items.filter(({ listing }) => listing === "listed" || listing === "gone");
  const examined = new Set([...known.map(({ key }) => key), ...reports.map(({ source }) => source)]);
  const archives = items.flatMap((item) => (item.metadata ? [item, item.metadata] : item));
  const damage = [...damageIn(archives, store), ...items.flatMap((item) => lossOf(item, store))];
  return { damage, problems: [...problems, ...ofMetadata], examined, startedMs };
}

/**
 * Records the findings, and adds the notices that are due to the outbox. Returns their ids. If the store fails, it
 * sends the notices itself, since a repeated notice is better than none. It never throws.
 */
export async function addNotices(findings: Findings, context: NoticeContext): Promise<string[]> {
  const { store } = context;
  const outbox = new Outbox(context);
  const patch = (state: NoticeState): NoticeState => withFindings(state, findings, store);
  try {
    const { notices } = await updateState(store, patch);
    for (const notice of notices) await outbox.add(notice);
    const ids = notices.map(({ id }) => id);
    if (ids.length > 0)
      await updateState(store, (state) => ({ notices: state.notices.filter(({ id }) => !ids.includes(id)) }));
    return ids;
  } catch (error) {
    warnOfFailure(context, "problems are not recorded, so their notices may be repeated", error);
    const { state } = await readState(store).catch(() => ({ state: emptyState }));
    for (const notice of patch({ ...state, notices: [] }).notices) await outbox.sendUnstored(notice);
    return [];
  }
}

function withFindings(state: NoticeState, findings: Findings, store: Store): NoticeState {
  const { damage, problems = [], examined, startedMs = 0 } = findings;
  const nowMs = Date.now();
  const hasCleared = ({ kind, subject, sinceMs }: SeenProblem): boolean =>
    kind !== "damage" && Boolean(examined?.has(subject)) && (sinceMs <= startedMs || sinceMs > nowMs);
  const records = new Map(
    state.problems.filter((seen) => !hasCleared(seen)).map((seen) => [problemId(seen), seen]),
  );
  const due: NoticeContent[] = [];

  for (const { subject, since, content } of damage) {
    const seen = { subject, kind: "damage", sinceMs: Date.parse(since ?? "") || 0, isSent: true };
    if (records.get(problemId(seen))?.sinceMs !== seen.sinceMs) due.push(content);
    records.set(problemId(seen), seen);
  }
  const current = withRecords(problems, state.problems);
  due.push(...current.due.map(({ problem }) => contentOf(problem, store)));
  for (const seen of current.due.flatMap((each) => each.records)) seen.isSent = true;
  for (const seen of current.records) records.set(problemId(seen), seen);
  const notices = textsOf(due, store).map((text, nth) => ({
    id: randomUUID(),
    text,
    createdMs: nowMs + nth,
  }));
  return { ...state, problems: [...records.values()], notices: [...state.notices, ...notices] };
}

function contentOf(problem: FleetProblem, store: Store): NoticeContent {
  const { kind, subject, repository, text } = problem;
  const name = repository ?? subject;
  const [words, command] = remedyOf(problem, store);
  const summary = text.startsWith(`${name} `) ? `It${text.slice(name.length)}` : text;
  return { kind, repository: name, summary, advice: adviceOf(words, command, store) };
}

function remedyOf(
  { kind, subject, repository, shared }: FleetProblem,
  store: Store,
): [words: string, command: string] {
  if (shared && (!repository || kind === "metadata-incomplete"))
    return ["This gives the details, and what to do", "status --no-live"];
  if (!repository) return ["This tests the source and its token", `doctor ${shellQuoted(subject)}`];
  if (kind !== "vanished")
    return ["This tries again, and shows any error", `sync ${shellQuoted(repository)}`];
  return [
    "The archive is kept. This restores it",
    `restore ${shellQuoted(store.at(subject).location)} restored.git`,
  ];
}

function textsOf(due: NoticeContent[], store: Store): string[] {
  return [...new Set(due.map(({ kind }) => kind))].flatMap((kind) => {
    const ofKind = due.filter((each) => each.kind === kind);
    if (ofKind.length <= maxNamedSingly) return ofKind.map(noticeText);
    const names = ofKind.map(({ repository }) => repository);
    return listTexts(
      kind,
      names,
      adviceOf("This lists them all, with the causes", "status --no-live", store),
    );
  });
}

function adviceOf(words: string, command: string, store: Store): string {
  return `${words}:\n  packvault ${command} --store ${shellQuoted(store.location)}`;
}
