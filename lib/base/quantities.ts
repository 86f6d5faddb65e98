/**
 * Parses counts, sizes, durations and times as people write them. Each parser throws a `usage` error for text that
 * is invalid or ambiguous.
 */
import { PackvaultError } from "./errors.ts";
import { printable } from "./text.ts";

export const secondMs = 1000;
export const minuteMs = 60 * secondMs;
export const hourMs = 60 * minuteMs;
export const dayMs = 24 * hourMs;

function refuse(text: string, problem: string, remedy: string): never {
  throw new PackvaultError("usage", `"${printable(text, 80)}" ${problem}`, { remedy });
}

const digits = String.raw`\d{1,3}(?:[,_]\d{3})+|\d+(?:\.\d+)?|\.\d+`;

function toNumber(text: string): number {
  return Number(text.replace(/[,_]/g, ""));
}

/** Trims the text, lowers its case and collapses spaces. Keeps 200 characters, so that no pattern here is slow. */
function normalize(text: string): string {
  return text.trim().slice(0, 200).replace(/\s+/g, " ").toLowerCase();
}

const countPattern = new RegExp(`^(${digits}) ?([km]?)$`);

/** Parses a whole number: `2000000`, `2,000,000`, `2_000_000` or `2M`. */
export function parseCount(text: string): number {
  const [, amount, unit] = countPattern.exec(normalize(text)) ?? [];
  const value = Number(`${toNumber(amount ?? "none")}e${unit === "m" ? 6 : unit === "k" ? 3 : 0}`);
  if (!Number.isSafeInteger(value)) refuse(text, "is not a whole number", "Write it like 500 or 2,000,000.");
  return value;
}

const sizePattern = new RegExp(`^(${digits}) ?(?:([kmgt])(?:i|ilo|ibi|ega|ebi|iga|era)?)?(?:b|bytes?)?$`);

/** Parses a size into bytes: `4M`, `48 MB`, `1.5GiB` or `1024`. As in git, every unit is a power of 1,024. */
export function parseSize(text: string): number {
  const [, amount, unit] = sizePattern.exec(normalize(text)) ?? [];
  if (amount === undefined) refuse(text, "is not a size", "Write it like 512K, 48M or 1.5G.");
  if (unit && /^\d+,\d{3}$/.test(amount)) {
    const readings = `${amount.replace(",", "")} or ${amount.replace(",", ".")}`;
    refuse(text, "is ambiguous", `Write the number as ${readings}.`);
  }
  if (!unit && amount.includes(".")) refuse(text, "has no unit", `Add one, as in ${amount}G.`);
  const bytes = Math.round(toNumber(amount) * 1024 ** (unit ? "kmgt".indexOf(unit) + 1 : 0));
  if (!Number.isSafeInteger(bytes)) refuse(text, "is too large a size", "Write it like 512K, 48M or 1.5G.");
  return bytes;
}

// A month counts as 31 days, so that a retention rule never keeps less than was asked for.
const durationUnits: [RegExp, number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, secondMs],
  [/^(m|mins?|minutes?)$/, minuteMs],
  [/^(h|hrs?|hours?)$/, hourMs],
  [/^(d|days?)$/, dayMs],
  [/^(w|wks?|weeks?)$/, 7 * dayMs],
  [/^(mos?|months?)$/, 31 * dayMs],
  [/^(y|yrs?|years?)$/, 365.25 * dayMs],
];
const durationTerm = new RegExp(`(${digits})[ .]?([a-z]+)(?:,? and |, ?|[ .])?`, "gy");

/** Rewrites an ISO 8601 duration, so that `p1dt12h` becomes `1d12h`. Returns any other text unchanged. */
function fromIsoDuration(text: string): string {
  const [, date, time = ""] = /^p((?:[\d.]+[ymwd])*)(?:t((?:[\d.]+[hms])+))?$/.exec(text) ?? [];
  return date === undefined ? text : date.replace("m", "mo") + time;
}

// Spellings in which `m` could mean minutes or months. Other tools write months as `6M`, `1y6m` or `2m15d`.
const maybeMonths = [
  /^([\d.]+) ?M$/,
  /(?<![a-z])y[a-z]*[ ,]*([\d.]+) ?m(?![a-z])/i,
  /([\d.]+) ?m[ ,]*[\d.]+ ?[wdh]/i,
];

function refuseIfMaybeMonths(text: string, patterns: RegExp[]): void {
  for (const pattern of patterns) {
    const amount = pattern.exec(text.trim().slice(0, 200))?.[1];
    if (amount) refuse(text, "is ambiguous", `Write ${amount}min for minutes or ${amount}mo for months.`);
  }
}

/**
 * Parses how long to keep something, into milliseconds. Unlike `parseDuration` it refuses `6m`, because reading
 * minutes where months were meant would lose data.
 */
export function parseRetention(text: string): number {
  refuseIfMaybeMonths(text, [/^([\d.]+) ?m$/]);
  return parseDuration(text);
}

/** Parses how many snapshots a keep rule keeps. `unlimited` gives Infinity. */
export function parseKeptCount(text: string): number {
  if (normalize(text) === "unlimited") return Infinity;
  return parseCount(text) || refuse(text, "keeps nothing", "It must be more than 0, or unlimited.");
}

/** Parses a duration into milliseconds: `90s`, `15 min`, `1h30m`, `2 weeks`, `6mo` or `P30D`. */
export function parseDuration(text: string): number {
  const words = fromIsoDuration(normalize(text));
  if (words === "0") return 0;
  if (/^[\d.]+$/.test(words))
    refuse(text, "has no unit", `Write ${words}s, ${words}min, ${words}h or ${words}d.`);
  // An ISO 8601 duration needs no check: its T separates months from minutes.
  if (words === normalize(text)) refuseIfMaybeMonths(text, maybeMonths);
  let totalMs = 0;
  let parsedLength = 0;
  for (const [term, amount, unit] of words.matchAll(durationTerm)) {
    totalMs += toNumber(amount!) * (durationUnits.find(([pattern]) => pattern.test(unit!))?.[1] ?? NaN);
    parsedLength += term.length;
  }
  if (parsedLength === 0 || parsedLength < words.length || !Number.isSafeInteger(Math.round(totalMs))) {
    refuse(text, "is not a duration", "Write it like 90s, 15min, 12h, 30d, 6mo or 1y.");
  }
  return Math.round(totalMs);
}

/** Formats a duration in the largest unit that fits at least twice, such as "3 days" or "36 hours". */
export function formatDuration(ms: number): string {
  const units = { day: dayMs, hour: hourMs, minute: minuteMs };
  const [name, unitMs] = Object.entries(units).find(([, size]) => ms >= 2 * size) ?? ["second", secondMs];
  const amount = Math.round(ms / unitMs);
  return `${amount} ${name}${amount === 1 ? "" : "s"}`;
}

const months = "january february march april may june july august september october november december".split(
  " ",
);
const clock = String.raw`(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?(?: ?(?<half>[ap]m))?`;
const zone = String.raw`(?: ?(?:z|utc|gmt))?(?: ?(?<sign>[+-])(?<zoneHour>\d\d):?(?<zoneMinute>[0-5]\d)?)?`;
const weekday = String.raw`(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?`;
const ordinalDay = String.raw`(?<day>\d\d?)(?:st|nd|rd|th)?`;
const timeOfDay = `(?:(?:t|,? |_| at )${clock})?${zone}`;
const datePatterns = [
  String.raw`(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)${timeOfDay}`,
  String.raw`(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)t(?<hour>\d\d)(?<minute>\d\d)(?<second>\d\d)?${zone}`,
  String.raw`${weekday}${ordinalDay}[ -](?<month>[a-z]{3,}),?[ -](?<year>\d{4})${timeOfDay}`,
  String.raw`${weekday}(?<month>[a-z]{3,})\.? ${ordinalDay},? (?<year>\d{4})${timeOfDay}`,
  // What `git log` and `date` print.
  String.raw`${weekday}(?<month>[a-z]{3}) (?<day>\d\d?) ${clock}(?: utc| gmt)? (?<year>\d{4})${zone}`,
];

/** Converts the groups of a date pattern to epoch milliseconds. Returns NaN if the day or time does not exist. */
function fromFields(fields: Record<string, string | undefined>): number {
  const field = (name: string): number => Number(fields[name] ?? 0);
  const month = field("month") || months.findIndex((name) => name.startsWith(fields.month!)) + 1;
  const hour = fields.half ? (field("hour") % 12) + (fields.half === "pm" ? 12 : 0) : field("hour");
  const date = new Date(
    Date.UTC(field("year"), month - 1, field("day"), hour, field("minute"), field("second")),
  );
  const exists =
    date.getUTCFullYear() === field("year") &&
    date.getUTCMonth() === month - 1 &&
    date.getUTCDate() === field("day") &&
    date.getUTCMinutes() === field("minute") &&
    field("hour") <= (fields.half ? 12 : 23) &&
    field("zoneHour") <= 14;
  const offsetMs =
    (field("zoneHour") * hourMs + field("zoneMinute") * minuteMs) * (fields.sign === "-" ? -1 : 1);
  const fractionMs = Number((fields.fraction ?? "").padEnd(3, "0").slice(0, 3));
  return exists ? date.getTime() + fractionMs - offsetMs : NaN;
}

/** Converts a normalised time to epoch milliseconds. Returns NaN if it is in no known format. */
function timeMs(words: string, nowMs: number): number {
  if (words === "now") return nowMs;
  if (words === "today") return nowMs - (nowMs % dayMs);
  if (words === "yesterday") return nowMs - dayMs;
  const ago = /^(.+)[ .]ago$/.exec(words)?.[1];
  if (ago) return nowMs - parseDuration(ago.replace(/^an? /, "1 "));
  const epochSeconds = /^(?:@(\d{1,11})|(\d{9,10}))(?: [+-]\d{4})?$/.exec(words);
  if (epochSeconds) return Number(epochSeconds[1] ?? epochSeconds[2]) * secondMs;
  for (const pattern of datePatterns) {
    const fields = new RegExp(`^${pattern}$`).exec(words)?.groups;
    if (fields) return fromFields(fields);
  }
  return NaN;
}

/**
 * Parses a point in time: ISO 8601, `2026-03-01 14:30`, `1 March 2026`, git's and email's formats, `@<seconds>`,
 * `yesterday` or `3 days ago`. A time without a zone is UTC, so that it means the same on every machine.
 */
export function parseTime(text: string, now = new Date()): Date {
  const words = normalize(text);
  const [, first, second, year] = /^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b/.exec(words) ?? [];
  if (year) {
    const readings = [
      [first!, second!],
      [second!, first!],
    ]
      .filter(([month]) => Number(month) <= 12)
      .map((parts) => [year.padStart(4, "20"), ...parts.map((part) => part.padStart(2, "0"))].join("-"));
    const example = [...new Set(readings)].join(" or ") || "2026-03-01";
    refuse(
      text,
      "is ambiguous, as countries order days and months differently",
      `Put the year first: ${example}.`,
    );
  }
  refuseIfMaybeMonths(text, [/^([\d.]+) ?M[ .]ago$/]);
  const time = new Date(timeMs(words, now.getTime()));
  if (Number.isNaN(time.getTime())) {
    refuse(
      text,
      "is not a valid time",
      'Write it like 2026-03-01, 2026-03-01T14:30:00+01:00 or "3 days ago".',
    );
  }
  return time;
}
