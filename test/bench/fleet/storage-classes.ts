/** Prices a month of storing and verifying a fleet in each storage class that the template offers. */
import { verificationPeriodMs } from "../../../lib/fleet/upkeep/due.ts";
import { secondsOf } from "./account.ts";
import { gb, monthDays, prices, requestsOf, secondOf } from "./bill.ts";
import { day } from "./clock.ts";
import type { Scenario } from "./simulate.ts";
import { effortOf, type Steps } from "./steps.ts";
import { verificationOf } from "./upkeep.ts";
import { sumOf } from "./work.ts";
import type { Source } from "./workload.ts";

/** List prices in dollars, in us-east-1. `tiers` gives the price of a GB-month from each number of days without a read. */
export const storageClasses = {
  STANDARD: { tiers: { 0: prices.storedGb }, retrievedGb: 0, read: prices.read, object: 0 },
  INTELLIGENT_TIERING: {
    tiers: { 0: 0.023, 30: 0.0125, 90: 0.004 },
    retrievedGb: 0,
    read: 0.4e-6,
    object: 2.5e-6,
  },
  STANDARD_IA: { tiers: { 0: 0.0125 }, retrievedGb: 0.01, read: 1e-6, object: 0 },
  ONEZONE_IA: { tiers: { 0: 0.01 }, retrievedGb: 0.01, read: 1e-6, object: 0 },
  GLACIER_IR: { tiers: { 0: 0.004 }, retrievedGb: 0.03, read: 10e-6, object: 0 },
};

/** Returns each class's dollars a month, with this `verifyEvery`. Nothing but verification reads the packs. */
export function classCostsOf(
  { stack, assumptions }: Scenario,
  steps: Steps,
  sources: Source[],
  everyDays: number,
) {
  const recipes = sources
    .filter(({ bytes }) => bytes > 0)
    .map((source) => verificationOf(source, assumptions));
  const once = sumOf(
    recipes.flatMap((each) => Object.entries(each).map(([step, count]) => [steps[step].whole, count])),
  );
  const storedGb = recipes.reduce((sum, { verifyMegabyte }) => sum + (verifyMegabyte * 1e6) / gb, 0);
  const packs = recipes.length * assumptions.upkeep.largePacks;
  const periodDays = verificationPeriodMs(everyDays * day * 1000) / 1000 / day;
  const times = monthDays / periodDays;
  const lambda = secondsOf(effortOf(once, assumptions)) * secondOf(stack.functions.upkeep);
  return Object.fromEntries(
    Object.entries(storageClasses).map(([name, { tiers, retrievedGb, read, object }]) => [
      name,
      {
        storage: storedGb * meanPrice(tiers, periodDays) + packs * object,
        retrieval: times * storedGb * retrievedGb,
        requests: times * (requestsOf(once) + packs * (read - prices.read)),
        lambda: times * (lambda + recipes.length * prices.invocation),
      },
    ]),
  );
}

/** Each read moves a file back to the first tier. */
function meanPrice(tiers: Record<number, number>, periodDays: number) {
  const starts = Object.keys(tiers).map(Number);
  const daysIn = (from, nth) => Math.max(0, Math.min(periodDays, starts[nth + 1] ?? Infinity) - from);
  return starts.reduce((sum, from, nth) => sum + tiers[from] * daysIn(from, nth), 0) / periodDays;
}
