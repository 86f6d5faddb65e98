/** The arguments and options that several commands share, and the parsers of option values. */
import { Argument, InvalidArgumentError, Option } from "commander";
import { hasCode } from "../base/errors.ts";
import {
  parseCount,
  parseDuration,
  parseKeptCount,
  parseRetention,
  parseSize,
  parseTime,
} from "../base/quantities.ts";

/** Adapts a parser for commander, so that its error names the option whose value was refused. */
function optionValue<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw hasCode(error, "usage") ? new InvalidArgumentError(error.message) : error;
    }
  };
}

export const duration = optionValue(parseDuration);
export const retention = optionValue(parseRetention);
export const keptCount = optionValue(parseKeptCount);
export const time = optionValue(parseTime);

/** Parses `--at`: up to seven digits are a snapshot's number, and anything else is a time. */
export function snapshotOrTime(text: string): number | Date {
  return /^\s*#?\d{1,7}\s*$/.test(text) ? Number(text.replace("#", "")) : time(text);
}

export function positiveInteger(text: string): number {
  return aboveZero(optionValue(parseCount)(text));
}

export function positiveSize(text: string): number {
  return aboveZero(optionValue(parseSize)(text));
}

function aboveZero(value: number): number {
  if (value > 0) return value;
  throw new InvalidArgumentError("It must be more than 0.");
}

/** Collects the values of an option that may be given several times. */
export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function archivedRepository(): Argument {
  return new Argument(
    "<repository>",
    "the URL that was archived, <URL>@metadata, or an archive's directory or S3 URL",
  );
}

export function namedSources(): Argument {
  return new Argument("[source...]", "URLs of owners or repositories (default: the configured sources)");
}

export function graceOption(): Option {
  return new Option(
    "--grace <duration>",
    "how long retired files wait; it must outlast any run (default: 1d)",
  ).argParser(duration);
}

/**
 * Returns the `--time-limit` option. Its parsed value is a deadline in epoch milliseconds, counted from the start
 * of the process.
 */
export function timeLimitOption(): Option {
  return new Option(
    "--time-limit <duration>",
    "stop after this long with progress saved, and exit 75",
  ).argParser((text) => Math.round(performance.timeOrigin + aboveZero(duration(text))));
}
