/** A made-up fleet status, for tests of the terminal output and the HTML report. */
import { repositoryStates } from "../../../lib/fleet/messages/results.ts";

const time = "2026-03-01T12:00:00.000Z";
const hoursAgo = (hours) => new Date(Date.parse(time) - hours * 3600_000).toISOString();
const teams = ["payments", "search", "mobile", "infra", "data", "web", "identity"];
const parts = ["api", "client", "docs", "worker", "schema", "deploy", "sdk", "gateway", "tools"];

export const markupName = `https://git.example.com/acme/<img src=x onerror="document.title='ran'">\u202e.git`;
export const markupReason = `the server said: </td><script>document.title='ran'</script>\x1b[2J`;

/** The repositories that are not simply current, by their position in the fleet. */
const exceptions = {
  17: { state: "stale", reason: "3 refs differ from the source", lastMatchAt: hoursAgo(80) },
  230: { state: "stale", reason: markupReason, repository: markupName },
  480: { state: "gone", expected: false, reason: "its source no longer lists it" },
  611: { gaps: ["history behind a shallow source"] },
  902: {
    state: "damaged",
    reason: "the last verification found 2 problems",
    lastVerification: { at: hoursAgo(5), ok: false, quick: false, entry: 9, problems: 2 },
  },
  1200: { unarchivedSubmodules: ["https://git.example.com/vendor/zlib.git"] },
  1444: { state: "incomplete", reason: "4 LFS objects are missing", gaps: ["4 LFS objects are missing"] },
  1999: {
    state: "missing",
    reason: "the last run failed: the server refused the token (HTTP 403)",
    summary: undefined,
    lastMatchAt: undefined,
    lastVerification: undefined,
  },
};

/** What `fleetStatus` gives for a large organisation with a few problems of every kind. */
export function sampleFleet(size = 2000) {
  const repositories = Array.from({ length: size }, (_, n) => {
    const path = `git.example.com/acme/${teams[n % 7]}-${parts[n % 9]}-${n}.git`;
    return {
      repository: `https://${path}`,
      location: `s3://backups/git/${path}`,
      expected: true,
      state: "current",
      gaps: [],
      unarchivedSubmodules: [],
      lastMatchAt: hoursAgo(0.1 + (n % 23)),
      lastVerification: { at: hoursAgo(1 + (n % 700)), ok: true, quick: n % 50 === 3, entry: 9, problems: 0 },
      summary: { snapshot: 1 + ((n * 37) % 1500), bytes: 3000 + ((n * 7919) % 2000) ** 3 / 8 },
      ...exceptions[n],
    };
  });
  const tally = (test) => repositories.filter(test).length;
  const counts = Object.fromEntries(
    repositoryStates.map((state) => [state, tally((each) => each.state === state)]),
  );
  counts.expected = tally((each) => each.expected);
  return {
    ok: counts.current === counts.expected,
    time,
    store: "s3://backups/git",
    live: true,
    counts,
    bytes: repositories.reduce((sum, each) => sum + (each.summary?.bytes ?? 0), 0),
    sources: [{ source: "https://git.example.com/acme", repositories: counts.expected }],
    repositories,
    since: hoursAgo(7 * 24),
    incidents: size > 20 ? [incidentAt(repositories[20])] : [],
  };
}

function incidentAt({ repository, location }) {
  return {
    ...{ kind: "deletion", time: hoursAgo(3), repository, location, isSerious: false },
    ...{ refs: ["refs/heads/release-2"], pushers: ["deploy-bot"] },
    undo: `packvault restore ${repository} --push ${repository} --at 740 --ref refs/heads/release-2 --store s3://backups/git`,
  };
}
