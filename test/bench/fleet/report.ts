/** Formats the results of the fleet suite. */
import { table, time, whole } from "../table.ts";
import { secondsOf } from "./account.ts";
import { day, hour } from "./clock.ts";
import { targetSeconds } from "./model.ts";

const jobLabels = {
  webhook: "A delivery to the webhook",
  push: "A push",
  coldPush: "A push, with a cold start",
  forcePush: "A force-push",
  burst: "Ten pushes in one batch",
  catchUp: "A push found in the push history",
  check: "A check that finds no change",
  absentWiki: "A check of an absent wiki",
  import: "A first archive",
  verify: "A verification",
  sweep: "A sweep that finds nothing",
};

const dollars = (amount: number) => `$${amount.toFixed(2)}`;
const percent = (share: number, digits = 2) => `${(100 * share).toFixed(digits)}%`;

function delay(seconds: number) {
  if (seconds === Infinity) return "never";
  if (seconds >= 1.5 * hour) return `${(seconds / hour).toFixed(1)} h`;
  return seconds >= 100 ? `${whole(seconds / 60)} min` : `${seconds.toFixed(1)} s`;
}

export function fleetTables({ jobs, delays, importSeconds, fleets, upkeep, classCosts }) {
  const jobRows = Object.entries(jobLabels).map(([name, label]) => {
    const { cpuSeconds, reads, writes, onLambda } = jobs[name];
    return [label, time(cpuSeconds), whole(reads), whole(writes), time(secondsOf(onLambda))];
  });
  const delayRows = Object.entries(delays).map(([label, { pushes, inTime, p50, p99, max, throttled }]) => [
    ...[label, whole(pushes), percent(inTime)],
    ...[p50, p99, max].map(delay),
    whole(throttled),
  ]);
  const billRow = (label, amountOf) => [
    label,
    ...Object.values(fleets).map((each) => dollars(amountOf(each))),
  ];
  const items = Object.keys(Object.values(fleets)[0].bill);
  return [
    table("The fleet's jobs", ["", "CPU", "Reads", "Writes", "Modelled time"], ...jobRows),
    table(
      `From a push's delivery to its commit. The first import takes ${delay(importSeconds)}.`,
      [
        "",
        "Pushes",
        `Within ${targetSeconds} s`,
        "Median",
        "99th percentile",
        "Longest",
        "Deliveries refused",
      ],
      ...delayRows,
    ),
    table(
      "The monthly bill",
      ["", ...Object.keys(fleets)],
      ...items.map((item) => billRow(item, ({ bill }) => bill[item])),
      billRow("**A month**", ({ bill }) => Object.values(bill).reduce((sum, amount) => sum + amount)),
      billRow("The first import, once", ({ importCost }) => importCost),
    ),
    upkeepTable(upkeep),
    ...classTables(classCosts),
  ];
}

function upkeepTable(scenarios) {
  const rows = Object.entries(scenarios).map(([label, { oldestSeconds, delays, heldBatches }]) => [
    label,
    label.startsWith("No upkeep")
      ? ""
      : oldestSeconds === Infinity
        ? "over a week"
        : `${(oldestSeconds / day).toFixed(2)} days`,
    ...[percent(delays.inTime), delay(delays.p99), whole(delays.throttled), whole(heldBatches)],
  ]);
  const heads = ["Oldest verification", `Pushes within ${targetSeconds} s`, "99th percentile"];
  return table(
    "A week of upkeep for 5 TB",
    ["", ...heads, "Deliveries refused", "Batches held back"],
    ...rows,
  );
}

function classTables(byDays) {
  const total = (costs) => dollars(Object.values(costs).reduce((sum, amount) => sum + amount));
  const weekly = Object.entries(byDays[7]);
  return [
    table(
      "A month of storing 5 TB, and verifying it weekly",
      ["", "Storage", "Retrieval", "Requests", "Lambda", "In all"],
      ...weekly.map(([name, costs]) => [name, ...Object.values(costs).map(dollars), total(costs)]),
    ),
    table(
      "The same in all, by verifyEvery",
      ["", ...Object.keys(byDays).map((days) => `${days}d`)],
      ...weekly.map(([name]) => [name, ...Object.values(byDays).map((costs) => total(costs[name]))]),
    ),
  ];
}
