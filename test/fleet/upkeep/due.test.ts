import { verificationDueMs } from "../../../lib/fleet/upkeep/due.ts";

const dayMs = 24 * 3600_000;
const startMs = Date.UTC(2020, 0);
const verifiedAt = (ms) => ({ lastVerification: { ok: true, at: new Date(ms).toISOString() } });

test("archives that were verified together spread over the period, and none is late or hasty", () => {
  const perDay = Array(7).fill(0);
  for (let nth = 0; nth < 650; nth++) {
    let lastMs = startMs;
    while (lastMs < startMs + 28 * dayMs) {
      const dueMs = verificationDueMs(`${nth}.git`, verifiedAt(lastMs), 7 * dayMs);
      expect((dueMs - lastMs) / dayMs).toBeLessThanOrEqual(6.5);
      expect((dueMs - lastMs) / dayMs).toBeGreaterThanOrEqual(3.25);
      lastMs = dueMs + dayMs / 8;
    }
    perDay[Math.floor((lastMs - startMs) / dayMs) - 28]++;
  }
  expect(Math.max(...perDay)).toBeLessThan(130);
});

test("a verification with a date in the future is due", () => {
  expect(verificationDueMs("a.git", verifiedAt(Date.now() + 2 * dayMs), 7 * dayMs)).toBeLessThan(Date.now());
});
