import { dayMs, hourMs, minuteMs } from "../../../lib/base/quantities.ts";
import { metadataCheckTimes } from "../../../lib/fleet/jobs/metadata-check-times.ts";

const staleAfterMs = 26 * hourMs;
const statusAt = (ms: number, more = {}) => {
  const time = new Date(ms).toISOString();
  return { format: 1 as const, repository: "", lastAttemptAt: time, lastMatchAt: time, ...more };
};

/** Plays three days of passes over a fleet that was last checked all at once. Each check runs when it is due. */
function play(size: number, periodMs: number) {
  const fleet = Array.from({ length: size }, (_, nth) => ({
    repository: `${nth}`,
    status: statusAt(0),
    lastMs: 0,
  }));
  const checksInHour = new Array<number>(96).fill(0);
  let longestWaitMs = 0;
  for (let startedMs = periodMs; startedMs < 3 * dayMs; startedMs += periodMs) {
    for (const { repository, dueMs } of metadataCheckTimes(fleet, {
      startedMs,
      periodMs,
      spreads: true,
      staleAfterMs,
    })) {
      longestWaitMs = Math.max(longestWaitMs, dueMs - fleet[repository].lastMs);
      Object.assign(fleet[repository], { status: statusAt(dueMs), lastMs: dueMs });
      checksInHour[Math.floor(dueMs / hourMs)]++;
    }
  }
  for (const { lastMs } of fleet) longestWaitMs = Math.max(longestWaitMs, 3 * dayMs - lastMs);
  const lastDay = checksInHour.slice(48, 72).reduce((sum, each) => sum + each);
  return { longestWaitMs, mostInHour: Math.max(...checksInHour), meanInHour: lastDay / 24 };
}

test.each([60, 360, 720])(
  "with a period of %d minutes, 10,000 repositories stay current on 4,000 requests an hour",
  (minutes) => {
    const { longestWaitMs, mostInHour, meanInHour } = play(10_000, minutes * minuteMs);
    expect(longestWaitMs).toBeLessThanOrEqual(staleAfterMs - hourMs);
    expect(3 * mostInHour).toBeLessThan(4000);
    expect(3 * meanInHour).toBeLessThanOrEqual(minutes === 720 ? 2500 : 1700);
  },
);

test("1,200 repositories are checked in every period", () => {
  expect(play(1200, 6 * hourMs).meanInHour).toBe(200);
});

test("the new, the failing and those with a wrong clock come first, and a large import takes several passes", () => {
  const pass = { startedMs: dayMs, periodMs: 6 * hourMs, spreads: true, staleAfterMs };
  const fleet = [
    { repository: "routine", status: statusAt(dayMs - hourMs) },
    { repository: "ahead", status: statusAt(9 * dayMs) },
    { repository: "failing", status: statusAt(dayMs, { lastError: {} }) },
    { repository: "new" },
  ];
  const checks = metadataCheckTimes(fleet, pass);
  expect(checks.filter(({ dueMs }) => dueMs === dayMs).map(({ repository }) => repository)).toEqual([
    "new",
    "failing",
    "ahead",
  ]);
  expect(checks).toHaveLength(4);
  expect(metadataCheckTimes(Array(10_000).fill({ repository: "new" }), pass)).toHaveLength(7200);
});
