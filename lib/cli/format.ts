/** Formats times, numbers and tables as text, for the terminal and the HTML page. */
import { stripVTControlCharacters } from "node:util";
import { formatDuration } from "../base/quantities.ts";
import { count, printable } from "../base/text.ts";

/** Formats how long ago an ISO time was, or "never" if there is none. */
export function formatAge(time: string | undefined | null, nowMs: number): string {
  if (!time) return "never";
  const ageMs = nowMs - Date.parse(time);
  if (Number.isNaN(ageMs)) return "unknown";
  return ageMs < 5000 ? "just now" : `${formatDuration(ageMs)} ago`;
}

/**
 * Formats an ISO time in UTC. It rounds up to the second, so that passing the text to `--at` selects that snapshot.
 */
export function formatTime(time: string): string {
  const rounded = new Date(Math.ceil(Date.parse(time) / 1000) * 1000);
  // The time may come from a status file, whose content is not guaranteed to be valid.
  if (Number.isNaN(rounded.getTime())) return "an unknown time";
  return `${rounded.toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

/** Formats a number with thousands separators. */
export function formatNumber(amount: number): string {
  return count(amount, "", "").trimEnd();
}

/** Formats numbers as ascending ranges: "1-4, 7". */
export function formatRanges(numbers: readonly number[]): string {
  const runs: [number, number][] = [];
  for (const number of numbers.toSorted((a, b) => a - b)) {
    const run = runs.at(-1);
    if (run && run[1] === number - 1) run[1] = number;
    else runs.push([number, number]);
  }
  return runs.map(([first, last]) => (first === last ? `${first}` : `${first}-${last}`)).join(", ");
}

// One very long cell overflows instead of pushing every other row aside.
const maxColumnWidth = 64;

/** Returns a line for each row, in aligned columns. Cells may hold colours. `rightAligned` lists column indexes. */
export function table(rows: readonly string[][], rightAligned: readonly number[] = []): string[] {
  const widthOf = (cell: string): number => stripVTControlCharacters(cell).length;
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, column) => {
      widths[column] = Math.min(Math.max(widths[column] ?? 0, widthOf(cell)), maxColumnWidth);
    });
  }
  const pad = (cell: string, column: number): string => {
    const padding = " ".repeat(Math.max(0, widths[column]! - widthOf(cell)));
    return rightAligned.includes(column) ? padding + cell : cell + padding;
  };
  return rows.map((row) => row.map(pad).join("  ").trimEnd());
}

/** Formats a change to a repository's setting: `visibility "private" to "public"`. */
export function formatSetting(change: { name: string; old: unknown; new: unknown }, joint = "to"): string {
  const value = (each: unknown): string => printable(JSON.stringify(each) ?? "unknown", 100);
  return `${change.name.replace("defaultBranch", "default branch")} ${value(change.old)} ${joint} ${value(change.new)}`;
}
