/** Renders the HTML page of `packvault status --html`. */
import { createHash } from "node:crypto";
import { count, formatBytes } from "../../base/text.ts";
import {
  type FleetStatus,
  type MetadataStatus,
  type ReplicaStatus,
  type RepositoryState,
  repositoryStates,
  type RepositoryStatus,
  type SourceReport,
} from "../../fleet/messages/results.ts";
import type { Incident } from "../../fleet/messages/timeline.ts";
import { formatAge, formatNumber, formatTime } from "../format.ts";
import { script, style } from "./assets.ts";
import { markup, Markup } from "./html.ts";
import {
  describeMetadata,
  metadataCoverage,
  metadataDetails,
  type SharedProblem,
  sharedProblems,
} from "./metadata.ts";
import { describeCopy, describeReplica } from "./replica.ts";
import {
  coverage,
  detailOf,
  metadataSeverityOf,
  mostSerious,
  noUndo,
  notesOf,
  problemsFirst,
  severityOf,
} from "./summary.ts";

const meanings: Record<RepositoryState, string> = {
  damaged: "The last verification found damage.",
  missing: "Expected, and nothing is stored.",
  stale: "Behind its source, or not known to match it.",
  incomplete: "The git data is current, and LFS objects are missing or its metadata has a problem.",
  gone: "Its source no longer lists it. The archive is kept.",
  unlisted: "Outside the configured sources.",
  current: "Matches its source.",
};

const maxRoutineIncidents = 5;

const columns = ["State", "Repository", "Last match", "Last verified", "Snapshot", "Size"];

/** Returns a self-contained page. Every row is in the HTML, so the page can be read and printed without scripts. */
export function renderPage(status: FleetStatus): string {
  const nowMs = Date.parse(status.time);
  const method = status.live
    ? "Refs were compared with the sources."
    : "Judged by each archive's record of its last run.";
  const states = repositoryStates.filter((state) => status.counts[state] > 0);
  // With this policy, even if escaping fails, the browser runs no script but ours and fetches nothing.
  const policy = `default-src 'none'; style-src '${digest(style)}'; script-src '${digest(script)}'; img-src data:`;
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>packvault status, ${formatTime(status.time)}</title>
<link rel="icon" href="data:,">
<style>${new Markup(style)}</style>
<header>
  <h1>packvault status <span class="badge ${status.ok ? "fine" : "problem"}">${status.ok ? "Healthy" : "Needs attention"}</span></h1>
  <p class="lead">${coverage(status)}</p>
  <p class="quiet">${status.store} at ${formatTime(status.time)}. ${method}</p>
</header>
<main>
<dl class="figures">${figures(status, nowMs)}</dl>
${status.sources.length > 0 && sourceList(status.sources)}
${status.unreadLogs?.map(({ location, error }) => markup`<p class="alert problem"><b>Recent losses are unknown in ${location}:</b> ${error.message}</p>`)}
${sharedProblems(status).map(sharedNotice)}
${status.replica && replicaNotice(status.replica, nowMs)}
${status.incidents.length > 0 && incidentList(status)}
<form id="filter" role="search" hidden>
  <input type="search" name="words" placeholder="Filter by name, state or reason" aria-label="Filter">
  <label><input type="radio" name="state" value="" checked>all</label>
  ${states.map((state) => markup`<label><input type="radio" name="state" value="${state}">${state} <b>${formatNumber(status.counts[state])}</b></label>`)}
  <output name="shown" class="quiet"></output>
</form>
<div class="scroll"><table>
<thead><tr>${columns.map((name, index) => markup`<th scope="col"${index === 0 && markup` aria-sort="ascending"`}><button>${name}</button></th>`)}</tr></thead>
<tbody>
${problemsFirst(status.repositories).map((each, rank) => row(each, rank, nowMs))}</tbody>
</table></div>
<p id="empty" class="quiet"${status.repositories.length > 0 && markup` hidden`}>No repositories to show.</p>
</main>
<footer><dl>${states.map((state) => markup`<dt>${state}</dt><dd>${meanings[state]}</dd>`)}</dl></footer>
<script>${new Markup(script)}</script>
</html>
`.text;
}

/** Returns the hash by which a Content-Security-Policy allows an inline style or script. */
function digest(source: string): string {
  return `sha256-${createHash("sha256").update(source).digest("base64")}`;
}

/** Returns the tiles of totals at the top of the page. */
function figures({ repositories, counts, bytes, metadata }: FleetStatus, nowMs: number): Markup[] {
  const stored = repositories.filter(({ summary }) => summary?.snapshot);
  const covered = stored.filter(({ expected }) => expected);
  const verified = stored.filter(({ lastVerification: last }) => last?.ok && !last.quick);
  const withGaps = repositories.filter((each) => notesOf(each).length > 0 || each.metadata?.gaps.length);
  const fresh = repositories.filter(({ state, gitState = state }) => gitState === "current");
  const oldest = (times: (string | undefined)[]): string => formatAge(times.toSorted()[0], nowMs);
  const share = (part: number, whole: number): Markup =>
    markup`${formatNumber(part)} <small>of ${formatNumber(whole)}</small>`;
  const lastMatches = covered.map(({ lastMatchAt }) => lastMatchAt);
  const lastVerified = verified.map(({ lastVerification }) => lastVerification?.at);
  const tiles: [string, Markup | string, string][] = [
    ["Coverage", share(covered.length, counts.expected), "expected have a snapshot"],
    [
      "Freshness",
      share(fresh.length, counts.expected),
      `current${covered.length > 0 ? `; oldest match ${oldest(lastMatches)}` : ""}`,
    ],
    [
      "Verification",
      share(verified.length, stored.length),
      `passed in full${verified.length > 0 ? `; oldest ${oldest(lastVerified)}` : ""}`,
    ],
    [
      "Gaps",
      formatNumber(withGaps.length),
      `${withGaps.length === 1 ? "archive lacks" : "archives lack"} something`,
    ],
    ["Size", formatBytes(bytes), `in ${count(stored.length, "archive")}${metadata ? ", with metadata" : ""}`],
  ];
  if (metadata) {
    const wanted = repositories.filter((each) => each.metadata?.expected);
    tiles.push(["Metadata", share(metadata.counts.current, wanted.length), metadataCoverage(metadata)]);
  }
  return tiles.map(
    ([title, figure, note]) => markup`<div><dt>${title}</dt><dd><b>${figure}</b>${note}</dd></div>`,
  );
}

function replicaNotice(replica: ReplicaStatus, nowMs: number): Markup {
  const { ok, location, since, error, lostOriginals = [] } = replica;
  const severity = !ok ? "problem" : since || error ? "note" : "fine";
  return markup`<p class="alert ${severity}"><b>Replica ${location}:</b> ${describeReplica(replica, nowMs)}.${error && markup` That is as noted in the store, since it cannot be read: ${error.message}`}</p>${lostOriginals.map(({ repository, summary, advice }) => markup`<p class="alert problem"><b>${repository}:</b> ${summary} ${advice}</p>`)}`;
}

function sharedNotice({ title, example, details, advice }: SharedProblem): Markup {
  return markup`<p class="alert ${metadataSeverityOf(example)}"><b>${title}</b>${details.map((line) => markup`<br>${line}`)}${advice && markup`<br>${adviceOf(advice)}`}</p>`;
}

function metadataNotes(metadata: MetadataStatus, nowMs: number): Markup {
  const { state, advice } = metadata;
  return markup`<small>metadata <span class="${metadataSeverityOf(metadata)}">${state}</span>: ${describeMetadata(metadata, nowMs)}</small>${[
    metadataDetails(metadata, nowMs).map((line) => markup`<small class="gap">${line}</small>`),
    advice && markup`<small>${adviceOf(advice)}</small>`,
  ]}`;
}

function adviceOf(advice: string): Markup {
  const [words, command = ""] = advice.split("\n");
  return markup`${words} <code>${wholeText(command.trim())}</code>`;
}

function sourceList(sources: readonly SourceReport[]): Markup {
  const failed = sources.filter(({ error }) => error);
  const listed = sources.filter(({ error }) => !error);
  const item = ({ source, repositories }: SourceReport): Markup =>
    markup`<li>${source}: ${count(repositories, "repository", "repositories")}</li>`;
  return markup`${failed.map(({ source, error }) => markup`<p class="alert problem"><b>Could not list ${source}:</b> ${error?.message}</p>`)}
${sources.map(({ source, warnings }) => warnings?.map((warning) => markup`<p class="alert note"><b>${source}:</b> ${warning}</p>`))}
${listed.length > 0 && markup`<details><summary>${count(listed.length, "source")} listed</summary><ul>${listed.map(item)}</ul></details>`}`;
}

function incidentList({ incidents, since }: FleetStatus): Markup {
  const item = (incident: Incident): Markup =>
    markup`<li><span class="badge ${incident.isSerious ? "problem" : "note"}">${incident.kind.replace("-", " ")}</span> ${formatTime(incident.time)} <b>${incident.repository}</b>${detailOf(incident)}${incident.undo ? markup`<code>${wholeText(incident.undo)}</code>` : markup`<p class="quiet">${noUndo}</p>`}</li>`;
  const shown = new Set(mostSerious(incidents, maxRoutineIncidents));
  const rest = incidents.filter((incident) => !shown.has(incident));
  return markup`<section class="incidents"><h2>Losses since ${formatTime(since)} that have not been undone</h2>
<ul>${[...shown].map(item)}</ul>
${rest.length > 0 && markup`<details><summary>${formatNumber(rest.length)} more</summary><ul>${rest.map(item)}</ul></details>`}</section>`;
}

/** Splits a command into words, since the template shortens any one long value. */
function wholeText(command: string): string[] {
  return command.split(/(?<= )/);
}

function row(repository: RepositoryStatus, rank: number, nowMs: number): Markup {
  const { state, reason, summary, lastMatchAt, lastVerification: verification } = repository;
  const copyNote = describeCopy(repository.replica, nowMs);
  const timeCell = (time: string | undefined, suffix?: Markup | false): Markup =>
    time
      ? markup`<td data-sort="${Date.parse(time)}">${formatAge(time, nowMs)}${suffix}<small>${formatTime(time)}</small></td>`
      : markup`<td data-sort="0" class="quiet">never</td>`;
  const verificationNote = verification?.ok
    ? verification.quick && markup` (quick)`
    : markup` <span class="badge problem">failed</span>`;
  return markup`<tr data-state="${state}">${[
    markup`<td data-sort="${rank}"><span class="badge ${severityOf(repository)}">${state}</span></td>`,
    markup`<th scope="row" title="${repository.location}">${repository.repository}${[
      reason && markup`<small>because ${reason}</small>`,
      notesOf(repository).map((note) => markup`<small class="gap">gap: ${note}</small>`),
      copyNote && markup`<small class="gap">${copyNote}</small>`,
      repository.metadata && metadataNotes(repository.metadata, nowMs),
    ]}</th>`,
    timeCell(lastMatchAt),
    timeCell(verification?.at, verificationNote),
    markup`<td data-sort="${summary?.snapshot ?? 0}">${summary?.snapshot ?? "none"}</td>`,
    markup`<td data-sort="${summary?.bytes ?? 0}">${summary && formatBytes(summary.bytes)}</td>`,
  ]}</tr>\n`;
}
